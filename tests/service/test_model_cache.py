"""When the service fits a run's models again."""

import asyncio
import contextlib

from mpp_dist.results.result import load
from mpp_dist.service.runs import model_cache
from tests.report.runs import bracket


def test_a_live_page_refits_only_for_many_more_results_a_reread_or_the_end(tmp_path, monkeypatch):
    fitted = []
    monkeypatch.setattr(model_cache, "_REST_FACTOR", 0)
    monkeypatch.setattr(
        model_cache, "model_data", lambda result, _: fitted.append(len(result.history.evaluations))
    )
    directory = bracket(tmp_path, count=40)

    def read(count, state="running", revision=0):
        result = load(directory)
        del result.history.evaluations[count:]
        result.state, result.history.revision = state, revision
        return result

    async def refresh(cache, *results):
        for result in results:
            await asyncio.gather(*(cache.for_page(result) for _ in range(3)))

    with contextlib.closing(model_cache.ModelCache()) as cache:
        asyncio.run(refresh(cache, *map(read, [30, 30, 31, 33, 34, 35]), read(35, revision=1)))
        assert fitted == [30, 34, 35]
        asyncio.run(refresh(cache, *[read(36, "finished", 1)] * 2))
        assert fitted == [30, 34, 35, 36]
