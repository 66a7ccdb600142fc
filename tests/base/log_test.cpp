#include "base/log.h"

#include <gtest/gtest.h>

#include <cstdlib>

namespace hither {
namespace {

/// The level is read once a process, so each case needs a new one.
class LogDeathTest : public testing::Test {
 protected:
  LogDeathTest() { GTEST_FLAG_SET(death_test_style, "threadsafe"); }

  [[noreturn]] static void log_every_level(const char* setting) {
    setenv("HITHER_LOG", setting, 1);  // NOLINT(concurrency-mt-unsafe): there is one thread.
    log::debug("{}", 1);
    log::info("{}", 2);
    log::warn("{}", 3);
    log::error("{}", "{4}");
    std::_Exit(0);
  }
};

TEST_F(LogDeathTest, ShowsTheChosenLevelAndAbove) {
  EXPECT_EXIT(log_every_level("debug"), testing::ExitedWithCode(0), "^[-0-9:. ]+debug: 1\n");
  EXPECT_EXIT(log_every_level("warn"), testing::ExitedWithCode(0),
              "^[-0-9:. ]+warning: 3\n[-0-9:. ]+error: [{]4[}]\n$");
}

TEST_F(LogDeathTest, AnUnknownLevelMeansInfo) {
  EXPECT_EXIT(log_every_level("loud"), testing::ExitedWithCode(0), "^[-0-9:. ]+info: 2\n");
}

}  // namespace
}  // namespace hither
