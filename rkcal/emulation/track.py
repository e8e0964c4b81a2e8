"""One mode, as it is followed from batch to batch: first to its least-squares optimum, and then over its posterior."""

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array
from rkcal.emulation.clouds import most_informative, moved
from rkcal.emulation.evidence import Evidence, Setting
from rkcal.emulation.hyperparameters import Hyperparameters, Tangent, hyperparameters_near
from rkcal.emulation.patch_fitting import PatchFitting
from rkcal.emulation.plausibility import Assessed, Plausibility
from rkcal.emulation.survey import Survey
from rkcal.simulators.patch import Patch

CLOUD = 256  # points
_TEMPERING = 0.6  # the power of the likelihood: runs must surround the posterior, and not only fill it
_REACH = 30  # times the typical v among the runs: the farthest that a cloud may go ahead of them
_WALL = 10  # the fall of the log density beyond that, for the square of each factor of e
_BARRED = 1e4  # its fall where f is likely to fail, or where another track is nearer
# The optimum is located once the patch's error there is this share of its misfit. A poor fit needs more proof.
_ERROR_SHARE, _ERROR_SHARE_IF_POOR = 0.5, 0.12
# The best run must be near it too: within this factor of its misfit, and within so much χ² for each η.
_EXCESS, _EXCESS_CHI_SQUARED = 1.4, 10
_REAL_GAIN = 0.85  # of the misfit, or of the patch's error
_APPROACH = 0.65  # of the distance to another track; a search can at most halve it in a batch
_PATH_POINTS, _LOW_PASS = 12, 1.1  # the second is the misfit at a pass, over that at the worse end
_FAR_BETTER = 0.6  # of the least misfit so far: a restart's aim
_DOUBT = 1.5  # times the patch's error: how much better than predicted a restart may hope to fit
_FIRST_WIDTH = 0.15  # of a rival's cloud, in the prior's sds


class Track:
    """Its `cloud` of free η follows the posterior that the runs so far allow."""

    patch: Patch
    assessed: Assessed  # at the cloud

    def __init__(self, setting: Setting, cloud: Array) -> None:
        self.setting = setting
        self.cloud = cloud
        self.best = 0  # the cloud's most plausible point
        self.misfit = np.inf  # the least of its own runs
        self.aim = np.inf  # a misfit: it shuns what is known to be worse
        self.stalls = 0  # batches since it last gained anything
        self.approaches = 0  # batches in a row in which it has made for another track
        self.hyperparameters: Hyperparameters | None = None  # once it is located
        self._least_error = np.inf
        self._settings: Array | None = None

    @classmethod
    def rival(cls, start: Array, survey: Survey, others: Array, rng: np.random.Generator) -> "Track":
        """It borrows the survey's view until it has runs of its own."""
        setting = survey.setting
        offsets = _FIRST_WIDTH * setting.prior_sd * rng.standard_normal((CLOUD, len(start)))
        offsets[0] = 0
        track = cls(setting, setting.space.constrained(setting.space.unconstrained(start) + offsets).values)
        track.patch = survey.patch
        track._move(survey.plausibility, survey.evidence, others, rng)
        return track

    @classmethod
    def restart(cls, survey: Survey, rng: np.random.Generator) -> "Track":
        """From all of the prior, for a fit that is far better than the best so far."""
        track = cls(survey.setting, survey.setting.prior_points[:CLOUD])
        track.patch, track.aim = survey.patch, _FAR_BETTER * survey.least
        track._move(survey.plausibility, survey.evidence, track.cloud[:0], rng)
        return track

    @property
    def located(self) -> bool:
        return self.hyperparameters is not None

    @property
    def centre(self) -> Array:
        return self.cloud[self.best]

    @property
    def error(self) -> float:
        """The patch's typical error over the cloud, in whitened units."""
        return float(np.sqrt(np.mean(self.assessed.error**2)))

    @property
    def objective(self) -> float:
        return np.inf if self.hyperparameters is None else self.hyperparameters.objective

    def note(self, misfits: Array) -> None:
        """Of the runs that were made for it."""
        least = misfits.min(initial=np.inf)
        self.stalls = 0 if least < _REAL_GAIN * self.misfit else self.stalls + 1
        self.misfit = min(self.misfit, float(least))

    def search(self, evidence: Evidence, others: Array, rng: np.random.Generator) -> bool:
        """Move towards the least-squares optimum, and say whether it is located. `others` are other tracks' centres."""
        others = others[:0] if np.isfinite(self.aim) else others  # a restart's aim keeps it from them
        setting, before = self.setting, self._distance_to(others)
        self.refit(evidence)
        hope = setting.hoped_for(self.misfit if len(others) else evidence.misfits.min())
        self._move(Plausibility.for_search(self.patch, evidence.white, hope), evidence, others, rng)
        self.approaches = self.approaches + 1 if self._distance_to(others) < _APPROACH * before else 0
        expected = max(self.assessed.misfit[self.best], setting.noise_floor)
        error = self.assessed.error[self.best]
        if error < _REAL_GAIN * self._least_error:
            self.stalls, self._least_error = 0, error
        if not setting.is_good(min(expected, self.misfit) - error) and np.isfinite(self.misfit):
            # No good fit lies here, so the runs are better spent on looking elsewhere first.
            return not self.approaches
        excess = min(_EXCESS, (1 + _EXCESS_CHI_SQUARED * setting.dimensions / evidence.white.shape[1]) ** 0.5)
        share = _ERROR_SHARE if setting.is_good(self.misfit) else _ERROR_SHARE_IF_POOR
        return bool(error < share * expected and self.misfit < excess * expected and not self.approaches)

    def spread(self, evidence: Evidence, others: Array, rng: np.random.Generator) -> None:
        """Move over the model's own posterior."""
        if self.located:
            self.refit(evidence)
        problem = self.setting.problem if self.hyperparameters is None else self.hyperparameters.problem
        self.hyperparameters = hyperparameters_near(problem, self._tangent(evidence), rng)
        whites = [one.of_residuals(evidence.values) for one in self.hyperparameters.yardsticks]
        self._move(Plausibility.for_posterior(self.patch, whites), evidence, others, rng)

    def _distance_to(self, others: Array) -> float:
        scaled = self.setting.scaled
        return float(np.linalg.norm(scaled(others) - scaled(self.centre), axis=1).min(initial=np.inf))

    def refit(self, evidence: Evidence) -> None:
        white = evidence.white
        if self.hyperparameters is not None:
            white = self.hyperparameters.yardsticks[0].of_residuals(evidence.values)
        fitting = PatchFitting(self.setting.region(self.cloud), evidence.etas, white)
        self.patch, self._settings = fitting.fit(self._settings)

    def _tangent(self, evidence: Evidence) -> Tangent:
        problem, coefficients = self.setting.problem, self.patch.coefficients(evidence.values)
        eta, free = problem.start[problem.layout.eta].copy(), problem.layout.free_eta
        eta[free] = self.centre
        slopes = np.zeros((problem.stacking.size, len(eta)))
        slopes[:, free] = (self.patch.feature_slopes(self.centre) @ coefficients).T
        return Tangent(eta, self.patch.features(self.centre[None])[0] @ coefficients, slopes)

    def _move(
        self, plausibility: Plausibility, evidence: Evidence, others: Array, rng: np.random.Generator
    ) -> None:
        """The cloud stays nearer to its own centre than to the `others`."""
        setting, space, groups = self.setting, self.setting.space, len(plausibility.axes)
        centres = setting.scaled(np.vstack([self.centre, others]))
        farthest = _REACH * self.patch.typical_variance
        # Where the patch knows least, its error would excuse any misfit. That is a useful lure only for a search that
        # has no good fit yet and is still gaining.
        explores = not (self.located or setting.is_good(self.misfit) or self.stalls)
        common = None if explores else float(np.median(self.patch.variances(self.cloud)))

        def log_density(u: Array) -> Array:
            etas, log_prior = setting.log_prior(u)
            assessed = plausibility(etas, common)
            beyond = np.minimum(assessed.variance / farthest, assessed.error / plausibility.noise)
            barred = evidence.likely_to_fail(etas) | (cdist(u / setting.prior_sd, centres).argmin(axis=1) > 0)
            penalty = _WALL * np.log(np.maximum(beyond, 1)) ** 2 + _BARRED * barred
            if not self.located:
                beyond_aim = np.maximum(assessed.misfit - _DOUBT * assessed.error - self.aim, 0)
                penalty += (beyond_aim / plausibility.noise) ** 2
            return np.fmax(log_prior + _TEMPERING * assessed.log_likelihood - penalty, -np.inf)

        u = moved(space.unconstrained(self.cloud), log_density, groups, rng)
        self.cloud = space.constrained(u).values
        self.assessed = plausibility(self.cloud)
        self.best = groups * int(log_density(u)[::groups].argmax())

    def proposals(self, count: int) -> Array:
        """While it searches, they begin with its best guess."""
        weights = self.assessed.error**2 / self.assessed.variance + 1e-300
        first = None if self.located else self.best
        return self.cloud[most_informative(self.patch.covariance(self.cloud), weights, count, first)]

    def holds(self, eta: Array) -> bool:
        """Whether a point lies within its cloud."""
        space = self.setting.space
        cloud, point = space.unconstrained(self.cloud), space.unconstrained(eta)
        white = np.linalg.pinv(np.atleast_2d(np.cov(cloud.T)), hermitian=True)
        offsets = cloud - point
        return bool(np.sum(offsets @ white * offsets, axis=1).min() < self.setting.dimensions)

    def is_one_with(self, other: "Track", evidence: Evidence) -> bool:
        """Whether no pass parts their centres. A low one does not count if its centre is in the other's cloud."""
        path = np.linspace(self.centre, other.centre, _PATH_POINTS)
        misfits = np.linalg.norm(self.patch.features(path) @ self.patch.coefficients(evidence.white), axis=1)
        rise = misfits.max() / misfits[[0, -1]].max()
        return bool((self.located and rise <= 1) or (rise <= _LOW_PASS and other.holds(self.centre)))
