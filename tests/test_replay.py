import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import ccactors as cc


def fun(x, pause):
    time.sleep(pause * (hash(x.tobytes()) % 7))
    return float(np.sum(np.cumsum(x) ** 2))


def run(workers, pause, policy=None, **more):
    method = attrs.evolve(cc.methods.sccde(3, 2, 8), policy=policy or cc.policies.Immediate(None))
    contexts = []
    settings = {
        "max_evals": 600,
        "seed": 1,
        "callback": lambda progress: contexts.append(progress.rows.tolist()),
    }
    result = cc.minimize(fun, [(-1, 2)] * 9, args=pause, method=method, workers=workers, **settings | more)
    return result, (result.x.tolist(), result.fun, result.nfev, contexts)


@pytest.mark.parametrize(
    "policy", [cc.policies.Immediate(None), cc.policies.Quorum(2), cc.policies.Periodic(0.003)]
)
@pytest.mark.parametrize("goal", [{}, {"target": 1.0}, {"max_time": 0.03}], ids=str)
def test_a_replay_repeats_a_parallel_run(policy, goal):
    with ThreadPoolExecutor(4) as pool:
        recorded, expected = run(pool, 1e-4, policy, **goal)
    assert run(cc.Replay(recorded.trace), 0, policy, **goal)[1] == expected


def test_a_replay_under_another_policy_is_refused():
    with ThreadPoolExecutor(8) as pool:
        recorded, _ = run(pool, 1e-4)
    with pytest.raises(cc.SettingError, match="same seed and arguments"):
        run(cc.Replay(recorded.trace), 0, cc.policies.BoundedStaleness(0))


def test_a_simulated_trace_is_refused():
    with pytest.raises(cc.SettingError, match="real workers"):
        cc.Replay(run(cc.SimulatedCluster(2), 0)[0].trace)
