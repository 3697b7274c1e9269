import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import keras
import pytest

pytestmark = pytest.mark.usefixtures("interruptible")


def fit_with_a_swallowed_ctrl_c(model, epochs):
    def swallow(*_):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    callback = keras.callbacks.LambdaCallback(on_epoch_end=swallow)
    model.fit(model.data, epochs=epochs, verbose=0, callbacks=[callback])


@pytest.mark.parametrize("epochs", [1, 3])
def test_a_swallowed_ctrl_c_stops_training_after_that_epoch(model, epochs):
    before = model.latent.epochs_done
    with pytest.raises(KeyboardInterrupt):
        fit_with_a_swallowed_ctrl_c(model, epochs)
    assert model.latent.epochs_done == before + 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_programs_own_handler_is_left_in_charge(model):
    heard = []
    signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    fit_with_a_swallowed_ctrl_c(model, 2)
    assert heard == [signal.SIGINT] * 2


def test_fit_works_off_the_main_thread(model):
    with ThreadPoolExecutor(1) as pool:
        history = pool.submit(model.fit, model.data, epochs=1, verbose=0).result()
    assert len(history.history["loss"]) == 1
