import pytest

from standtable.files.netcdf import write_dataset
from standtable.models.fit import load_fit
from standtable.models.fitting import sample_posterior
from standtable.study.model_keys import Mcmc


@pytest.fixture(scope="session")
def quick_fit(tmp_path_factory):
    """Fits a design with short chains and an open gate, and saves and opens it."""

    def fit(design, draws=64):
        gate = {"max_r_hat": 99, "max_gelman_rubin": 99, "min_ess": 0}
        mcmc = Mcmc(chains=2, warmup=50, draws=draws, prediction_draws=2 * draws, **gate)
        path = tmp_path_factory.mktemp("fit") / "posterior.nc"
        write_dataset(path, sample_posterior(design, mcmc, 1))
        return load_fit(path)

    return fit
