#include "cli/quantities.h"

#include <gtest/gtest.h>

#include "base/bytes.h"
#include "support/expect.h"

namespace hither::cli {
namespace {

TEST(Sizes, AreReadAsPeopleWriteThem) {
  for (const auto& [text, bytes] : {std::pair<const char*, std::uint64_t>{"0", 0},
                                    {"4096B", 4096},
                                    {"10G", 10 * kGiB},
                                    {"10GiB", 10 * kGiB},
                                    {" 10 gb ", 10'000'000'000},
                                    {"64Mi", 64 * kMiB},
                                    {".5k", 512},
                                    {"1.5T", 1536 * kGiB}}) {
    EXPECT_EQ(must(parse_size(text)), bytes) << text;
  }
}

TEST(Sizes, RefuseTheRest) {
  for (const char* text : {"", "G", "-1G", "1.2.3", "1,5G", "10 gigs", "1G 1M", "1e9", "inf", "99999999P"}) {
    EXPECT_ERRNO(parse_size(text), EINVAL) << text;
  }
}

TEST(Times, AreReadAsPeopleWriteThem) {
  for (const auto& [text, milliseconds] : {std::pair{"30", 30'000},
                                           {"500ms", 500},
                                           {"1.5s", 1500},
                                           {"5 mins", 300'000},
                                           {"1h30m", 5'400'000},
                                           {"2 Days", 172'800'000}}) {
    EXPECT_EQ(must(parse_duration(text)).count(), milliseconds) << text;
  }
}

TEST(Times, RefuseTheRest) {
  for (const char* text : {"", "s", "-1s", "1h30", "5 6", "3 fortnights", "99999999999999999999d"}) {
    EXPECT_ERRNO(parse_duration(text), EINVAL) << text;
  }
}

TEST(Quantities, AreWrittenInAFittingUnit) {
  EXPECT_EQ(format_size(1023), "1023 B");
  EXPECT_EQ(format_size(1536 * kKiB), "1.5 MiB");
  EXPECT_EQ(format_duration(std::chrono::seconds(120)), "2m");
  EXPECT_EQ(format_duration({}), "0s");
  EXPECT_EQ(format_duration(std::chrono::milliseconds(1500)), "1500ms");
}

}  // namespace
}  // namespace hither::cli
