# It is loaded into other people's programs, so it needs libc alone and has no sanitizer. Its calls of the
# functions that it exports reach its own, and dlopen() and vfork() need the tail calls that -O2 makes.
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(hither-preload SHARED ${sources})
target_include_directories(hither-preload PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_compile_options(hither-preload PRIVATE ${HITHER_WARNINGS} -O2 -fno-sanitize=all -fno-exceptions -fno-rtti
                       -fno-delete-null-pointer-checks -fvisibility=hidden -U_FORTIFY_SOURCE -U_GLIBCXX_ASSERTIONS)
target_link_options(hither-preload PRIVATE -fno-sanitize=all -nodefaultlibs LINKER:-Bsymbolic-functions,-z,defs)
target_link_libraries(hither-preload PRIVATE c gcc)
set_target_properties(hither-preload PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${CMAKE_RUNTIME_OUTPUT_DIRECTORY})
