cmake_minimum_required(VERSION 3.25)
project(hither VERSION 0.1.0 LANGUAGES C CXX ASM)

set(CMAKE_CXX_STANDARD 23)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/bin)

option(HITHER_TESTS "Build the tests" ON)
set(HITHER_SANITIZE "" CACHE STRING "Build with a sanitizer: address (with undefined behaviour), thread or fuzzer")

find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)

include(cmake/toolchain.cmake)
include(cmake/targets.cmake)

add_subdirectory(proto)
foreach(folder base s3 chunk kv object net audit metrics fs server client proxy sdk fuse agent preload bench cli)
  add_subdirectory(src/${folder})
endforeach()

add_subdirectory(bench)
add_subdirectory(examples)
add_subdirectory(packaging)

if(HITHER_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
