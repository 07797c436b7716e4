# spMvGLM on one class and two groups: Rscript spbayes.R PLOTS.csv OUT.csv BATCHES PHI_LOW PHI_HIGH
suppressMessages(library(spBayes))
given <- commandArgs(trailingOnly = TRUE)
plots <- read.csv(given[1])
decay <- as.numeric(given[4:5])
terms <- grep("^x[0-9]", names(plots), value = TRUE)
formulas <- lapply(c("y0", "y1"), function(y) reformulate(terms, y))
plain <- lapply(formulas, function(f) glm(f, poisson, plots))
normal <- list(rep(0, 2 * length(terms) + 2), rep(1000, 2 * length(terms) + 2))
# Its offsets must be whole numbers, so the intercepts take the plots' common area instead.
stopifnot(length(unique(plots$area)) == 1)
set.seed(1)
seconds <- system.time(fit <- spMvGLM(
  formulas, family = "poisson", data = plots,
  coords = cbind(plots$easting, plots$northing), cov.model = "exponential",
  starting = list(beta = unlist(lapply(plain, coef)), A = c(0.3, 0, 0.3), phi = rep(mean(decay), 2), w = 0),
  tuning = list(beta = unlist(lapply(plain, function(f) sqrt(diag(vcov(f))))),
                A = rep(0.1, 3), phi = rep(0.5, 2), w = 0.4),
  # spMvGLM looks for beta.norm, and then reads beta.normal.
  priors = list(beta.norm = normal, beta.normal = normal,
                K.iw = list(3, diag(0.01, 2)), phi.unif = list(rep(decay[1], 2), rep(decay[2], 2))),
  amcmc = list(n.batch = as.integer(given[3]), batch.length = 25, accept.rate = 0.43), verbose = FALSE
))
write.csv(fit$p.beta.theta.samples, given[2], row.names = FALSE)
cat(seconds[["user.self"]] + seconds[["sys.self"]], "\n")
