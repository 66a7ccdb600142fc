# The target hither_blake3: the official C code, which Debian ships inside librust-blake3-dev. It picks the best
# SIMD code for the processor at run time. A system's libblake3 would not do, since it hides the functions that
# hash_tree.cpp needs.

file(GLOB candidates /usr/share/cargo/registry/blake3-*/c)
list(SORT candidates COMPARE NATURAL ORDER DESCENDING)
find_path(HITHER_BLAKE3_SOURCE blake3_dispatch.c PATHS ${candidates} NO_DEFAULT_PATH NO_CMAKE_FIND_ROOT_PATH
          DOC "The c/ folder of BLAKE3's source")
if(NOT HITHER_BLAKE3_SOURCE)
  message(FATAL_ERROR "BLAKE3's source is missing: install librust-blake3-dev, or set HITHER_BLAKE3_SOURCE "
                      "to the c/ folder of that source.")
endif()

set(sources blake3.c blake3_dispatch.c blake3_portable.c)
set(definitions)
if(CMAKE_SIZEOF_VOID_P EQUAL 8 AND CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|amd64|AMD64)$")
  foreach(level sse2 sse41 avx2 avx512)
    list(APPEND sources blake3_${level}_x86-64_unix.S)
  endforeach()
elseif(CMAKE_SIZEOF_VOID_P EQUAL 8 AND CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
  list(APPEND sources blake3_neon.c)
  set(definitions BLAKE3_USE_NEON=1)
else()
  set(definitions BLAKE3_NO_SSE2 BLAKE3_NO_SSE41 BLAKE3_NO_AVX2 BLAKE3_NO_AVX512 BLAKE3_USE_NEON=0)
endif()
list(TRANSFORM sources PREPEND ${HITHER_BLAKE3_SOURCE}/)

add_library(hither_blake3 STATIC ${sources})
target_include_directories(hither_blake3 SYSTEM PUBLIC ${HITHER_BLAKE3_SOURCE})
target_compile_definitions(hither_blake3 PRIVATE ${definitions})
target_compile_options(hither_blake3 PRIVATE -O3)
