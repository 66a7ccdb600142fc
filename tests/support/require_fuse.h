#pragma once

#include <fcntl.h>
#include <gtest/gtest.h>

#include <cstdlib>
#include <string_view>

#include "base/file.h"

namespace hither {

inline bool running_in_ci() {
  const char* value = secure_getenv("CI");
  return value != nullptr && std::string_view(value) == "true";
}

}  // namespace hither

/// For a test's body or SetUp(). Where /dev/fuse cannot be opened, skips the test, or fails it if CI=true.
#define REQUIRE_FUSE()                                                           \
  do {                                                                           \
    if (const auto device = ::hither::open_file("/dev/fuse", O_RDWR); !device) { \
      ASSERT_FALSE(::hither::running_in_ci()) << device.error().describe();      \
      GTEST_SKIP() << device.error().describe();                                 \
    }                                                                            \
  } while (false)
