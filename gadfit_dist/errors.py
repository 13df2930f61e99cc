"""The errors and warnings that the library raises."""


class InputError(ValueError):
    """Data, parameters or options that cannot be used as given. The message says what to change."""


class ModelError(InputError):
    """A model that fails, or is not finite, where it has to be evaluated."""


class IntegrationError(ModelError):
    """An integral that missed its tolerance."""


class FitWarning(UserWarning):
    """Something about a fit that its user should know."""


class EngineWarning(FitWarning):
    """A model that could not be compiled and runs on a slower engine."""
