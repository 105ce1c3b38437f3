import os
import shutil
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import pathlib, sys
import stillpoint_client

package = pathlib.Path(stillpoint_client.__file__).parent
assert package.parent == pathlib.Path.cwd() / "installed", package
assert (package / "py.typed").exists()
assert "langgraph" not in sys.modules
agent = stillpoint_client.Client(sys.argv[1]).agent("wheel")
agent.checkpoint(write={"key": b"value"})
print(agent.read("key"))

from stillpoint_client.langgraph import StillpointSaver
print(StillpointSaver(sys.argv[1]).get_tuple({"configurable": {"thread_id": "wheel"}}))
"""


def test_the_wheel_works_outside_the_checkout(shared_stack, tmp_path):
    shutil.copytree(Path(__file__).parents[1], tmp_path / "source")

    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "installed")}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    python("-m", "build", "--no-isolation", "--outdir", "dist", "source")
    shutil.rmtree(tmp_path / "source")
    [wheel] = tmp_path.glob("dist/stillpoint_client-*.whl")
    python("-m", "pip", "install", "--no-index", "--no-deps", "--target", "installed", wheel)

    assert python("-c", PROGRAM, shared_stack.url).splitlines() == ["{'key': b'value'}", "None"]
