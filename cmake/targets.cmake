# How every library and test program of the project is declared.

find_program(CCACHE ccache)
if(CCACHE)
  set(CMAKE_C_COMPILER_LAUNCHER ${CCACHE})
  set(CMAKE_CXX_COMPILER_LAUNCHER ${CCACHE})
endif()

# hither_library(NAME): the library hither_NAME, from the sources of the current folder.
function(hither_library name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(hither_${name} STATIC ${sources})
  target_include_directories(hither_${name} PUBLIC ${PROJECT_SOURCE_DIR}/src)
  target_compile_options(hither_${name} PRIVATE -Wall -Wextra -Wconversion -Werror
                                                -Wno-missing-field-initializers)
endfunction()

# hither_test(NAME LIBRARY...): the program NAME_test, from the sources of the current folder.
function(hither_test name)
  file(GLOB sources CONFIGURE_DEPENDS *.cpp)
  add_executable(${name}_test ${sources})
  target_include_directories(${name}_test PRIVATE ${PROJECT_SOURCE_DIR}/tests)
  target_link_libraries(${name}_test PRIVATE ${ARGN} GTest::gmock GTest::gtest_main)
  gtest_discover_tests(${name}_test DISCOVERY_MODE PRE_TEST PROPERTIES LABELS ${name} TIMEOUT 300)
endfunction()
