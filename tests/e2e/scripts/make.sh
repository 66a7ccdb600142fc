#!/bin/bash
# make with g++, and programs and libraries that run from where they were built.
set -euo pipefail
mkdir bin lib plugins
echo 'int base() { return 40; }' >base.cpp
echo 'int base(); int middle() { return base() + 1; }' >middle.cpp
echo 'int other() { return 7; }' >other.cpp
echo 'int other(); extern "C" int plugged() { return other(); }' >plugin.cpp
cat >main.cpp <<'END'
#include <dlfcn.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
int middle();
int main(int, char** words) {
  char self[4096] = "";
  readlink("/proc/self/exe", self, sizeof self - 1);
  auto plugged = (int (*)())dlsym(dlopen("plugins/plugin.so", RTLD_NOW), "plugged");
  printf("%d %d %s\n", middle() + STEP, plugged(), self + strlen(words[1]));
}
END
cat >Makefile <<'END'
.RECIPEPREFIX = >
all: bin/near bin/far plugins/plugin.so
lib/lib%.so: %.cpp
> g++ -shared -fPIC -Wl,-soname,$(@F) -o $@ $<
lib/libmiddle.so: middle.cpp lib/libbase.so
> g++ -shared -fPIC -o $@ $< -Llib -lbase -Wl,-rpath,'$$ORIGIN'
plugins/plugin.so: plugin.cpp lib/libother.so
> g++ -shared -fPIC -o $@ $< -Llib -lother -Wl,-rpath,$(CURDIR)/lib
main.a: main.cpp step
> g++ -c -DSTEP=$(file <step) main.cpp && ar rcs $@ main.o
bin/near: main.a lib/libmiddle.so
> g++ -o $@ $< -Llib -lmiddle -Wl,-rpath,'$$ORIGIN/../lib'
bin/far: main.a lib/libmiddle.so
> g++ -o $@ $< -Llib -lmiddle
END
for step in 1 2; do
  echo $step >step && rm -f main.a
  make -s -j2 && make -q
  bin/near "$PWD"
  LD_LIBRARY_PATH=lib bin/far "$PWD"
done

# A program's libraries are not its children's, and one that is removed is gone.
printf '#include <stdlib.h>\nint base();\nint main() { return base() + !system("bin/bare"); }\n' >parent.cpp
echo 'int base(); int main() { return base() - 40; }' >bare.cpp
g++ -o bin/parent parent.cpp -Llib -lbase -Wl,-rpath,"$PWD/lib" && g++ -o bin/bare bare.cpp -Llib -lbase
bin/parent 2>/dev/null || echo $?
rm -r lib && { bin/near "$PWD" 2>/dev/null || echo $?; }

echo 'int main() { return 5; }' >checked.cpp && g++ -fsanitize=address checked.cpp
ASAN_OPTIONS=detect_leaks=0 ./a.out || echo $?
