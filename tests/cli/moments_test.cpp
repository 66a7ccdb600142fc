#include "cli/moments.h"

#include <gtest/gtest.h>

#include "support/expect.h"

namespace hither::cli {
namespace {

/// Noon on 1 July 2026, in a zone that is then two hours ahead of UTC, and one in winter.
struct Moments : testing::Test {
  // NOLINTBEGIN(concurrency-mt-unsafe): there is one thread.
  void SetUp() override {
    setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3", 1);
    tzset();
  }
  void TearDown() override {
    unsetenv("TZ");
    tzset();
  }
  // NOLINTEND(concurrency-mt-unsafe)

  Moment now = std::chrono::sys_days(std::chrono::year(2026) / 7 / 1) + std::chrono::hours(10);
};

TEST_F(Moments, AreReadAsPeopleWriteThem) {
  for (const auto& [text, in_utc] : {std::pair{"2026-03-01T14:05:00Z", "2026-03-01T14:05:00Z"},
                                     {"2026-03-01t14:05:00.25-05:30", "2026-03-01T19:35:00.250000000Z"},
                                     {"2026-03-01 14:05:00 +0100", "2026-03-01T13:05:00Z"},
                                     {"2026-03-01 14:05 UTC", "2026-03-01T14:05:00Z"},
                                     {"2026-03-01 14:05", "2026-03-01T13:05:00Z"},
                                     {"2026-06-01T14:05:07", "2026-06-01T12:05:07Z"},
                                     {"2026-06-01", "2026-05-31T22:00:00Z"},
                                     {"9:30", "2026-07-01T07:30:00Z"},
                                     {"14:05", "2026-06-30T12:05:00Z"},
                                     {"Yesterday 9:30", "2026-06-30T07:30:00Z"},
                                     {"2h ago", "2026-07-01T08:00:00Z"},
                                     {" 1 day 30 minutes ago ", "2026-06-30T09:30:00Z"},
                                     {"now", "2026-07-01T10:00:00Z"},
                                     {"@86400.5", "1970-01-02T00:00:00.500000000Z"}}) {
    const std::chrono::nanoseconds since = must(parse_moment(text, now)).time_since_epoch();
    EXPECT_EQ(
        format_rfc3339({.tv_sec = since.count() / std::nano::den, .tv_nsec = since.count() % std::nano::den}),
        in_utc)
        << text;
  }
  EXPECT_EQ(format_local(std::chrono::system_clock::to_time_t(now)), "2026-07-01 12:00:00");
}

TEST_F(Moments, RefuseTheRest) {
  for (const char* text : {"", "ago", "2h", "-2h ago", "1405", "25:00", "14:60", "14:05:00.",
                           "2026-02-30 10:00", "2026-13-01", "01-03-2026", "2026-03-01T", "2026-03-29 02:30",
                           "2026-03-01 14:05 CET", "9999-01-01", "@", "@99999999999"}) {
    EXPECT_ERRNO(parse_moment(text, now), EINVAL) << text;
  }
}

}  // namespace
}  // namespace hither::cli
