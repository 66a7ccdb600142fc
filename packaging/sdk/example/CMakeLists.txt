# A project that uses the installed SDK. It is installed beside its source.
cmake_minimum_required(VERSION 3.25)
project(checkpoints LANGUAGES CXX)

find_package(hither REQUIRED)

add_executable(checkpoints checkpoints.cpp)
target_link_libraries(checkpoints PRIVATE hither::sdk)
