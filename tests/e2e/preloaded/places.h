#pragma once

#include <gtest/gtest.h>

#include <cstdlib>

#include "e2e/files.h"

namespace hither::e2e {

inline Path place_from(const char* variable) {
  const char* value = secure_getenv(variable);
  if (value == nullptr) {
    throw std::runtime_error("this program is for e2e_test to start");
  }
  return Path(value);
}

inline Path local_place() { return place_from("HITHER_TEST_LOCAL"); }
inline Path volume_place() { return place_from("HITHER_TEST_VOLUME"); }

/// Runs in a new folder, which is the working directory: once in the volume, and once on the local disk, so
/// that what a test expects is what Linux does.
class Anywhere : public ::testing::TestWithParam<bool> {
 protected:
  void SetUp() override {
    std::string pattern = ((GetParam() ? volume_place() : local_place()) / "XXXXXX").text();
    ASSERT_NE(mkdtemp(pattern.data()), nullptr);
    top_ = Path(pattern);
    must(sys(chdir(top_)));
  }

  Path top_;
};

inline std::string name_of_place(const ::testing::TestParamInfo<bool>& run) {
  return run.param ? "Volume" : "LocalFolder";
}

/// The errno of a call that fails, or 0.
inline int error_of(std::int64_t returned) { return returned < 0 ? errno : 0; }

}  // namespace hither::e2e
