"""Run the tutorials, and build the site with their fresh pictures in build/docs/html.

python docs/build.py [--keep-pictures]
"""

from __future__ import annotations

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BUILD = DOCS.parent / "build" / "docs"


def run_tutorial(page: Path) -> None:
    """Its blocks of Python are one script, which has to print what its blocks of text show."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    script = page.with_suffix(".py")
    script.write_text("\n".join(code for language, code in blocks if language == "python"))
    printed = subprocess.check_output([sys.executable, "-W", "error::UserWarning", script], cwd=page.parent, text=True)
    shown = "".join(text for language, text in blocks if language == "text")
    if printed != shown:
        raise SystemExit(f"{page.name} shows\n{shown}but prints\n{printed}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--keep-pictures", action="store_true", help="replace those in docs/tutorials")
    options = parser.parse_args()
    source = BUILD / "source"
    shutil.rmtree(BUILD, ignore_errors=True)
    shutil.copytree(DOCS, source, ignore=shutil.ignore_patterns("__pycache__"))
    for picture in source.glob("tutorials/*.png"):
        picture.unlink()
    for page in sorted(source.glob("tutorials/*.md")):
        run_tutorial(page)
    for picture in source.glob("tutorials/*.png") if options.keep_pictures else ():
        shutil.copy(picture, DOCS / "tutorials")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", source, BUILD / "html"], check=True)
    print(f"The site is at {BUILD / 'html' / 'index.html'}")


if __name__ == "__main__":
    main()
