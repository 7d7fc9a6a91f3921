import os
import shutil
import subprocess
import sys

from support import ROOT, need_tool

PARTS = ["model", "ident", "synth", "sim", "codegen", "templates", "examples", "unbraid"]


def installed(folder, route):
    """The folder into which pip has put a copy of the source."""
    source, site = folder / "source", folder / "site"
    for part in PARTS:
        shutil.copytree(ROOT / part, source / part, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, offline = (
        [sys.executable, "-m", "pip", "--quiet"],
        ["--no-deps", "--no-build-isolation", "--no-index"],
    )
    if route == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", folder, source], check=True)
        (package,) = folder.glob("*.whl")
    else:
        need_tool("git")
        author = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Copy"]):
            subprocess.run(["git", *step], cwd=source, check=True)
        package = f"git+{source.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--no-compile", "--target", site, package], check=True)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"unbraid", "bin"}
    return site


def files_of(site):
    paths = (path for path in (site / "unbraid").rglob("*") if path.is_file())
    return {path.relative_to(site): path.read_bytes() for path in paths}


def test_a_wheel_and_git_install_the_same_copy_and_it_runs_the_main_job(tmp_path):
    site = installed(tmp_path / "wheel", "wheel")
    assert files_of(site) == files_of(installed(tmp_path / "git", "git"))
    script = (
        "import sys; from unbraid.cli import main; status = main(sys.argv[2:]);"
        "assert all(m.__file__.startswith(sys.argv[1]) for n, m in sys.modules.items() if "
        "n.startswith('unbraid'));"
        "sys.exit(status)"
    )
    for arguments in (["init", "wood_berry"], ["build", "wood_berry.toml"]):
        command = [sys.executable, "-c", script, site, *arguments]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert "wood_berry_step" in (tmp_path / "out" / "wood_berry.c").read_text()
