#include "bench/report.h"

#include <gmock/gmock.h>

#include <array>

#include "support/expect.h"

namespace hither::bench {
namespace {

using testing::HasSubstr;

Report with_p50(double p50_ms) { return {.workloads = {{.name = "job", .p50_ms = p50_ms}}}; }

TEST(Report, PercentileIsByNearestRank) {
  constexpr std::array<double, 4> kTimes{1, 2, 3, 40};
  EXPECT_EQ(percentile(kTimes, 50), 2);
  EXPECT_EQ(percentile(kTimes, 99), 40);
  EXPECT_EQ(percentile({}, 50), 0);
}

TEST(Report, JsonHasTheDocumentedFieldsAndReadsBack) {
  const std::string json = as_json(
      {.workloads = {{.name = "a",
                      .p50_ms = 1.5,
                      .p99_ms = 2.5,
                      .bytes_in = 3,
                      .bytes_out = 4,
                      .ops = 5,
                      .duration_s = 6.5},
                     {.name = "b", .status = Status::kSkipped, .note = "why", .cold_ms = 2, .warm_ms = 1}}});
  EXPECT_THAT(json, HasSubstr(R"({"name":"a","status":"ok","p50_ms":1.5,"p99_ms":2.5,"bytes_in":3,)"
                              R"("bytes_out":4,"ops":5,"duration_s":6.5})"));
  EXPECT_EQ(as_json(must(from_json(json))), json);
}

TEST(Report, OtherTextIsRefused) {
  std::string odd_status = as_json(with_p50(1));
  odd_status.replace(odd_status.find("\"ok\""), 4, "\"odd\"");
  for (const std::string& text :
       std::vector<std::string>{"", "[]", "{}", R"({"workloads":[1]})", R"({"workloads":[{"name":"a"}]})",
                                odd_status, as_json(with_p50(-1))}) {
    EXPECT_ERRNO(from_json(text), EINVAL) << text;
  }
}

TEST(Compare, FlagsOnlyWhatIsWorseByMoreThanTheThreshold) {
  EXPECT_THAT(compare(with_p50(1), with_p50(1.06), 5).markdown,
              HasSubstr("| job | 1.00 | 1.06 | +6.0% | **regression** |"));
  EXPECT_EQ(compare(with_p50(1), with_p50(1.05), 5).flagged, 0);
  EXPECT_EQ(compare(with_p50(1), with_p50(1.06), 10).flagged, 0);
  EXPECT_EQ(compare(with_p50(1), with_p50(0.5), 5).flagged, 0);
  EXPECT_EQ(compare(with_p50(0), with_p50(0), 5).flagged, 0);
}

TEST(Compare, FlagsANewFailureAndShowsWhatOnlyOneRan) {
  const Report later{.sizes = "less",
                     .workloads = {{.name = "job", .status = Status::kFailed}, {.name = "new", .p50_ms = 2}}};
  const Comparison comparison = compare(with_p50(1), later, 5);
  EXPECT_EQ(comparison.flagged, 1);
  EXPECT_THAT(comparison.markdown, HasSubstr("| new | not run | 2.00 |"));
  EXPECT_THAT(comparison.markdown, HasSubstr("sizes differ"));
}

}  // namespace
}  // namespace hither::bench
