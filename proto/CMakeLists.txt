find_package(Protobuf REQUIRED)

file(GLOB schemas CONFIGURE_DEPENDS *.proto)
foreach(schema ${schemas})
  cmake_path(GET schema STEM stem)
  set(stem ${CMAKE_CURRENT_BINARY_DIR}/${stem})
  add_custom_command(
    OUTPUT ${stem}.pb.cc ${stem}.pb.h
    COMMAND protobuf::protoc --cpp_out ${PROJECT_BINARY_DIR} -I ${PROJECT_SOURCE_DIR} ${schema}
    DEPENDS ${schemas})
  list(APPEND generated ${stem}.pb.cc)
endforeach()

add_library(hither_proto STATIC ${generated})
target_include_directories(hither_proto SYSTEM PUBLIC ${PROJECT_BINARY_DIR})
target_link_libraries(hither_proto PUBLIC protobuf::libprotobuf-lite)
