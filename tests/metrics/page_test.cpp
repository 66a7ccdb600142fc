#include "metrics/page.h"

#include <gmock/gmock.h>

#include <thread>

namespace hither::metrics {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

TEST(Page, AFigureHasItsHelpItsTypeAndThePrefix) {
  Page page;
  page.counter("a_total", "As.", 3);
  page.seconds("b_seconds", "Bs.", 1500us);
  EXPECT_EQ(page.text(),
            "# HELP hither_a_total As.\n# TYPE hither_a_total counter\nhither_a_total 3\n"
            "# HELP hither_b_seconds Bs.\n# TYPE hither_b_seconds gauge\nhither_b_seconds 0.0015\n");
}

TEST(Page, BucketsAreCumulativeAndIncludeTheirBound) {
  Labelled<Histogram> times;
  times["read"].observe(1ms);
  times["read"].observe(1ms + 1ns);
  times["read"].observe(1h);
  Page page;
  page.histograms("t_seconds", "Times.", "operation", times);
  EXPECT_THAT(page.text(), HasSubstr("hither_t_seconds_bucket{operation=\"read\",le=\"0.0005\"} 0\n"
                                     "hither_t_seconds_bucket{operation=\"read\",le=\"0.001\"} 1\n"
                                     "hither_t_seconds_bucket{operation=\"read\",le=\"0.0025\"} 2\n"));
  EXPECT_THAT(page.text(), HasSubstr("hither_t_seconds_bucket{operation=\"read\",le=\"+Inf\"} 3\n"
                                     "hither_t_seconds_sum{operation=\"read\"} 3600.002000001\n"
                                     "hither_t_seconds_count{operation=\"read\"} 3\n"));
}

TEST(Page, ALabelCannotLeaveItsQuotes) {
  Page page;
  page.begin("a", Page::Type::kGauge, "As.");
  page.sample("volume", "x\"} 1\n\xff", 2);
  EXPECT_THAT(page.text(), testing::EndsWith(R"(hither_a{volume="x\"} 1\\x0a\\xff"} 2)"
                                             "\n"));
}

TEST(Gauge, IsTheSumOfTheSharesThatLive) {
  Gauge gauge;
  Gauge::Share first(gauge, 5);
  {
    const Gauge::Share second(gauge, 7);
    first.set(2);
    EXPECT_EQ(gauge.value(), 9U);
  }
  EXPECT_EQ(gauge.value(), 2U);
}

TEST(Labelled, StaysBoundedAndLosesNoCountAmongThreads) {
  Labelled<Counter> counters;
  const auto count = [&counters] {
    for (int label = 0; label < 100; ++label) {
      counters[std::to_string(label)].add();
    }
  };
  {
    const std::jthread other(count);
    count();
  }
  ASSERT_EQ(counters.members().size(), 64U);
  EXPECT_EQ(counters["62"].value(), 2U);
  EXPECT_EQ(counters.members().back().label, "other");
  EXPECT_EQ(counters["other"].value(), 2U * 37);
}

}  // namespace
}  // namespace hither::metrics
