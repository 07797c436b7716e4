"""The paper's equation (2) in SciPy, with dense matrices and Σ_η integrated by Bayes' rule."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from standtable.study.model_keys import Model, Priors


def matern(kind, scaled):
    smoothness = {"exponential": 0.5, "matern_1.5": 1.5, "matern_2.5": 2.5}[kind]
    scaled = np.maximum(scaled, 1e-12)
    constant = 2 ** (1 - smoothness) / special.gamma(smoothness)
    return constant * scaled**smoothness * special.kv(smoothness, scaled)


def log_posterior(design, parameters):
    """The density of β, A, φ, the unit fields at the sites, and any plot effects."""
    model = Model.model_validate_json(design.attrs["model"])
    priors = Priors.model_validate_json(design.attrs["priors"])
    uses, x = design["uses"].values, design["x"].values
    q, m = design.sizes["group"], design.sizes["dbh_class"]
    beta = [parameters.beta[i, :, : uses[i].sum()] for i in range(q)]
    log_rate = np.array([beta[i][1:] @ x[:, uses[i]].T for i in range(q)])
    total = _beta_prior(model, priors, beta, shared=(uses == uses[0]).all())

    if model.spatial:
        sites = np.column_stack([design["site_easting_m"], design["site_northing_m"]])
        first_plots = np.unique(design["plot_site"], return_index=True)[1]
        for decay, field in zip(parameters.decay, parameters.fields, strict=True):
            covariance = matern(model.correlation, decay * cdist(sites, sites))
            total += stats.multivariate_normal(cov=covariance).logpdf(field[first_plots])
        fields = parameters.fields.reshape(m, -1, len(x))
        for j, loadings in enumerate(parameters.loadings):
            log_rate[:, j:] += (loadings @ fields[j])[:, None]
            total += _loading_prior(model, priors, loadings)

    reference = np.median(design["area_ha"])
    if model.plot_effect:
        cv = parameters.plot_effect_cv
        variance = np.log(1 + np.outer(cv**2, reference / design["area_ha"].values))
        total += stats.norm(-variance / 2, np.sqrt(variance)).logpdf(parameters.plot_effect).sum()
        total += stats.halfnorm(scale=priors.plot_effect_scale).logpdf(cv).sum()
        log_rate += parameters.plot_effect[:, None]

    counts, area = (design[name].values.transpose(1, 2, 0) for name in ("count", "exposure_ha"))
    if model.counts == "per_hectare":
        return total + np.sum(counts / area * log_rate - np.exp(log_rate))
    mean = area * np.exp(log_rate)
    if model.likelihood == "poisson":
        return total + stats.poisson.logpmf(counts, mean).sum()
    size = parameters.dispersion[:, None, None] * area / reference
    return total + stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()


def _beta_prior(model, priors, beta, shared):
    if model.beta == "flat":
        return 0.0
    total, blocks = 0.0, {}
    for i, own in enumerate(beta):
        mean = priors.intercept_mean * np.eye(own.shape[1])[0]
        if model.beta == "random_walk":
            total += stats.norm(mean, np.sqrt(priors.beta_variance)).logpdf(own[0]).sum()
        steps = np.diff(own, axis=0) if model.beta == "random_walk" else own[1:] - mean
        for j, step in enumerate(steps):
            key = (0 if shared else i, j if model.sigma_eta == "by_class" else 0)
            blocks.setdefault(key, []).append(step)
    for steps in map(np.array, blocks.values()):
        # p(D) = p(D | Σ) p(Σ) / p(Σ | D), at any Σ.
        identity = np.eye(steps.shape[1])
        df, scale = len(identity) + priors.sigma_eta_extra_df, priors.sigma_eta_scale * identity
        total += stats.norm.logpdf(steps).sum() + stats.invwishart(df, scale).logpdf(identity)
        total -= stats.invwishart(df + len(steps), scale + steps.T @ steps).logpdf(identity)
    return total


def _loading_prior(model, priors, loadings):
    q = len(loadings)
    if model.factors:
        return stats.norm(0, priors.loading_sd).logpdf(loadings).sum()
    if model.gamma_prior == "log_normal":
        diagonal = stats.lognorm(priors.loading_log_sd, scale=priors.loading_median)
        below = stats.norm(0, priors.loading_sd).logpdf(loadings[np.tril_indices(q, -1)])
        return diagonal.logpdf(np.diag(loadings)).sum() + below.sum()
    lower = np.tril_indices(q)

    def to_gamma(entries):
        matrix = np.zeros((q, q))
        matrix[lower] = entries
        return (matrix @ matrix.T)[lower]

    wishart = stats.invwishart(q + priors.gamma_extra_df, priors.gamma_scale * np.eye(q))
    return wishart.logpdf(loadings @ loadings.T) + log_jacobian(to_gamma, loadings[lower])


def log_jacobian(function, point, step=1e-5):
    columns = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    return np.linalg.slogdet(np.array(columns) / (2 * step))[1]
