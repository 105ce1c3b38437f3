from langgraph.checkpoint.conformance import checkpointer_test, validate

from stillpoint_client.langgraph import StillpointSaver


async def test_the_saver_passes_all_81_conformance_tests(shared_stack):
    @checkpointer_test(name="StillpointSaver")
    async def savers():
        with StillpointSaver(shared_stack.url, prefix="conformance:") as saver:
            yield saver

    results = (await validate(savers)).results.values()

    assert [failure for result in results for failure in result.failures] == []
    assert sum(result.tests_passed for result in results) == 81
