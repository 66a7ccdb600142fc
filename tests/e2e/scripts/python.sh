#!/bin/bash
set -euo pipefail
python3 -m venv --without-pip --copies venv
mkdir package && echo 'ANSWER = 42' >package/__init__.py
cat >main.py <<'END'
import mmap, multiprocessing, os, pathlib, shutil, socket, subprocess, sys, tempfile, zipfile
import package

def square(number):
    pathlib.Path(f"squares/{number}").write_text(str(number * number))

print(package.ANSWER, os.path.relpath(sys.prefix))
os.mkdir("squares")
with multiprocessing.Pool(2) as pool:
    pool.map(square, range(20))
shutil.copytree("squares", "copy")
print(len(zipfile.ZipFile(shutil.make_archive("all", "zip", "copy")).namelist()))
shutil.rmtree("squares")
with tempfile.TemporaryFile(dir=".") as file:
    subprocess.run(["cat", "9", "12"], cwd="copy", stdout=file, check=True)
    with mmap.mmap(file.fileno(), 0) as memory:
        memory[:1] = b"x"
    print(os.pread(file.fileno(), 9, 0))
with socket.socket(socket.AF_UNIX) as listener, socket.socket(socket.AF_UNIX) as caller:
    listener.bind("socket")
    listener.listen()
    os.rename("socket", "renamed")
    caller.connect("renamed")
    caller.send(b"called")
    print(listener.accept()[0].recv(9), pathlib.Path("renamed").is_socket())
print(sorted((top, sorted(folders), len(files)) for top, folders, files, _ in os.fwalk("package")))
END
venv/bin/python main.py
