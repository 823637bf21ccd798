"""Other tools on the same problems. Each returns its estimates of the means."""

import numpy as np

from .measure import error


def loosest(peer, exact, tolerances):
    """A runner of the peer at the loosest tolerance that is within 0.05 sd. Finding it also warms the peer up."""
    chosen = next((each for each in tolerances[:-1] if error(peer(each), exact) <= 0.05), tolerances[-1])
    return lambda seed: peer(chosen)


_GRADIENTS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)


def glum(X, y, exact):
    from glum import GeneralizedLinearRegressor

    def fit(tolerance):
        model = GeneralizedLinearRegressor(family="binomial", alpha=0, fit_intercept=False, gradient_tol=tolerance)
        return model.fit(X, y).coef_

    return loosest(fit, exact, _GRADIENTS)


def in_memory(X, y, exact):
    from sklearn.linear_model import LogisticRegression
    from statsmodels.api import Logit

    def sklearn(solver):
        keywords = {"C": np.inf, "fit_intercept": False, "solver": solver, "max_iter": 500}
        return lambda tolerance: LogisticRegression(tol=tolerance, **keywords).fit(X, y).coef_[0]

    def statsmodels(tolerance):
        return Logit(y, X, check_rank=False).fit(tol=tolerance, disp=False).params

    return {
        "glum": glum(X, y, exact),
        "scikit-learn, L-BFGS": loosest(sklearn("lbfgs"), exact, _GRADIENTS[1:]),
        "scikit-learn, Newton": loosest(sklearn("newton-cholesky"), exact, _GRADIENTS),
        "statsmodels": loosest(statsmodels, exact, (1e-1, 1e-2, 1e-4)),
    }


def dask_glm(X, y, exact):
    from dask_glm.algorithms import newton

    return loosest(lambda tolerance: newton(X, y, tol=tolerance, normalize=False), exact, (1e-1, 1e-2, 1e-4))


def numpyro_runners(X, y):
    """Two chains at once, long enough for an error near 0.05 sd."""
    import jax
    import numpyro
    from numpyro import distributions, infer

    numpyro.set_host_device_count(2)

    def model(X, y):
        beta = numpyro.sample("beta", distributions.Normal(0, 50**0.5).expand([X.shape[1]]).to_event())
        numpyro.sample("y", distributions.Bernoulli(logits=X @ beta), obs=y)

    def nuts(seed):
        kernel = infer.NUTS(model, dense_mass=True)
        sampler = infer.MCMC(kernel, num_warmup=300, num_samples=700, num_chains=2, progress_bar=False)
        sampler.run(jax.random.key(seed), jax.numpy.asarray(X), jax.numpy.asarray(y))
        return np.asarray(sampler.get_samples()["beta"], float).mean(axis=0)

    return {"NumPyro NUTS": nuts}


def gpboost(X, y, groups):
    from gpboost import GPModel

    model = GPModel(group_data=groups, likelihood="bernoulli_logit")
    model.fit(y=y, X=X)
    return np.append(np.ravel(model.get_coef())[: X.shape[1]], np.log(np.ravel(model.get_cov_pars())[0]))


def glmm(X, y, groups):
    from glmm import fit

    columns = {f"x{j}": X[:, j] for j in range(1, X.shape[1])}
    found = fit(columns | {"y": y, "g": groups}, f"y ~ {' + '.join(columns)} + (1 | g)", "binomial", nagq=11)
    return np.append(found.beta, np.log(found.tau2[0]))
