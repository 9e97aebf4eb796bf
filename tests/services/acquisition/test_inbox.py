from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from feederscope.services.acquisition.inbox import Inbox

SIGNALS = st.tuples(st.sampled_from("ab"), st.sampled_from("xyz"))


@settings(deadline=None, max_examples=60)
@given(st.lists(st.lists(SIGNALS, min_size=1), min_size=1), st.lists(SIGNALS))
def test_each_feeder_gets_the_samples_of_its_signals_in_their_order(feeders, sent):
    def point(source, key):
        return SimpleNamespace(source=source, signal=SimpleNamespace(key=key))

    inbox = Inbox([[point(*signal) for signal in signals] for signals in feeders])
    sent = [signal for signal in sent if any(signal in signals for signals in feeders)]
    inbox.rows += [(inbox.numbers[s][key], k, 0, 0, 0, 0) for k, (s, key) in enumerate(sent)]
    for signals, samples in zip(feeders, inbox.empty(), strict=True):
        own = list(dict.fromkeys(signals))
        expected = [(own.index(signal), k) for k, signal in enumerate(sent) if signal in own]
        assert samples[["signal", "value"]].tolist() == expected
    assert [len(samples) for samples in inbox.empty()] == [0] * len(feeders)
