"""The calibrated model, and its bands."""


def __getattr__(name: str) -> object:
    # Pickles of the first release look for Prediction in a module of this name.
    if name != "Prediction":
        raise AttributeError(name)
    from calframe._prediction.predictor import Prediction

    return Prediction
