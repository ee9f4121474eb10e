"""The manual's way to simulate a system, on the public records."""

from benchmarks import signals


def error(data_dir, name, order, passes):
    train, test = signals.free_run_records(data_dir)[name]
    ours = signals.simulate_standardised(signals.least_squares(order), train, test, passes)
    return signals.rms_error(test, ours), signals.rms_error(test, signals.simulate_arx(train, test))


def test_the_tanks_are_simulated_as_well_as_by_arx(data_dir):
    ours, arx = error(data_dir, "cascaded_tanks", 1, signals.PASSES)
    assert ours < arx


def test_silverbox_is_simulated_within_twice_the_error_of_narx(data_dir):
    assert error(data_dir, "silverbox", 3, 1)[0] < 2 * 0.000445
