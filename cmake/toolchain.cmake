# Optimisation, sanitizers, the linker and the compile cache.

include(CheckLinkerFlag)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Release or Debug" FORCE)
endif()

# -g1 gives stack traces with line numbers, at a fraction of the compile time of -g.
if(NOT HITHER_SANITIZE)
  set(release_flags "-O2 -g1 -DNDEBUG")
else()
  if(HITHER_SANITIZE STREQUAL "address")
    set(sanitizer_flags -fsanitize=address,undefined -fno-sanitize-recover=all)
    add_compile_definitions(_GLIBCXX_ASSERTIONS)
  elseif(HITHER_SANITIZE STREQUAL "fuzzer")
    # Only clang has libFuzzer. The warnings that count are g++'s.
    set(sanitizer_flags -fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=all -w)
  elseif(HITHER_SANITIZE STREQUAL "thread")
    # g++ warns of every fence, which its TSan cannot model, and Asio's headers have some.
    set(sanitizer_flags -fsanitize=thread -Wno-tsan)
  else()
    message(FATAL_ERROR "HITHER_SANITIZE is '${HITHER_SANITIZE}'; use address, thread, fuzzer or nothing.")
  endif()
  set(release_flags "-O1 -g1 -fno-omit-frame-pointer")
  # Instrumented code gives false alarms of this kind; the plain build still has the warning.
  add_compile_options(${sanitizer_flags} -Wno-maybe-uninitialized)
  add_link_options(${sanitizer_flags})
endif()
set(CMAKE_C_FLAGS_RELEASE ${release_flags})
set(CMAKE_CXX_FLAGS_RELEASE ${release_flags})

check_linker_flag(CXX -fuse-ld=mold HITHER_HAVE_MOLD)
if(HITHER_HAVE_MOLD)
  add_link_options(-fuse-ld=mold)
endif()

# With paths made relative and the working folder left out of the hash, every checkout shares one cache.
find_program(CCACHE ccache)
if(CCACHE)
  set(CMAKE_C_COMPILER_LAUNCHER env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_NOHASHDIR=1 ${CCACHE})
  set(CMAKE_CXX_COMPILER_LAUNCHER ${CMAKE_C_COMPILER_LAUNCHER})
endif()
