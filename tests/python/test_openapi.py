import subprocess
import sys

CONFIG = """
# The daemon refuses some requests that the schema allows, such as a made-up cursor or an id with a brace.
checks.positive_data_acceptance.enabled = false
"""


def test_schemathesis_finds_no_answer_that_contradicts_the_openapi_document(stack, tmp_path):
    for agent in ("active", "paused", "other"):
        stack.post(agent, "checkpoints", subtask="first", metadata={"step": 1}, write={"key": "dmFsdWU="})
    stack.post("paused", "pause", reason="waiting")
    (tmp_path / "schemathesis.toml").write_text(CONFIG)

    options = "--phases coverage,fuzzing --max-examples 10 --seed 1 --no-shrink"
    command = [sys.executable, "-m", "schemathesis.cli", "run", str(stack.http.base_url.join("/openapi.json"))]
    command += [*options.split(), "--suppress-health-check", "all"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    assert run.returncode == 0, run.stdout + run.stderr
    operations = sum(map(len, stack.http.get("/openapi.json").json()["paths"].values()))
    assert f"Tested: {operations}\n" in run.stdout
