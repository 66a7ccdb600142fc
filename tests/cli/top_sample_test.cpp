#include "cli/top_sample.h"

#include <gmock/gmock.h>

#include "base/bytes.h"
#include "cli/json.h"

namespace hither::cli {
namespace {

using testing::HasSubstr;

void add_operation(proto::MountReport& report, const char* name, std::uint64_t count, std::uint64_t time_us) {
  proto::ActivityReport::Operation& operation = *report.mutable_activity()->add_operations();
  operation.set_name(name);
  operation.set_count(count);
  operation.set_time_ns(time_us * 1000);
}

/// Two seconds of work.
TopSample sample() {
  proto::MountReport before;
  before.set_server("far:7400");
  before.set_volume("default");
  before.set_connected(true);
  before.set_round_trip_us(50'000);
  before.set_chunk_bytes_fetched(kMiB);
  before.mutable_activity()->set_age_ns(1'000'000'000);
  before.mutable_activity()->set_misses(4);
  proto::MountReport after = before;
  add_operation(before, "mkdir", 100, 500);
  add_operation(before, "read", 10, 10);
  add_operation(after, "mkdir", 100, 500);
  add_operation(after, "read", 30, 410);
  add_operation(after, "fsync", 1, 52'000);
  after.set_chunk_bytes_fetched(5 * kMiB);
  after.set_unsent_changes(2);
  after.set_unsent_bytes(kKiB);
  after.set_server_waits(6);
  after.mutable_activity()->set_age_ns(3'000'000'000);
  after.mutable_activity()->set_bytes_read(8 * kMiB);
  after.mutable_activity()->set_memory_hits(2);
  after.mutable_activity()->set_disk_hits(1);
  after.mutable_activity()->set_misses(5);
  return TopSample::between(before, {.mount = {.point = "/a"}, .report = after});
}

TEST(TopSample, ShowsTheRatesOfItsIntervalWithTheBusiestOperationFirst) {
  EXPECT_EQ(sample().text(),
            R"(Not yet safe: /a is sending 2 changes (1.0 KiB); 'hither sync' waits for that.
  server    far:7400, volume default, connected, round trip 50.0 ms
  unsent    2 changes (1.0 KiB)
  programs  10 operations/s, reading 4.0 MiB/s and writing 0 B/s
  network   fetching 2.0 MiB/s and sending 0 B/s; 3 waits/s
  cache     75.0% hits now; 37.5% hits since it was mounted
  leases    0 held; 0 recalls/s

  operation  per second     mean  total
  read             10.0    20 us     30
  fsync             0.5  52.0 ms      1
  mkdir             0.0        -    100
)");
}

TEST(TopSample, JsonHasNumbersAndNullForWhatDidNotHappen) {
  const std::string json = sample_json(sample());
  EXPECT_THAT(json, HasSubstr(R"("unsent_bytes":1024,)"));
  EXPECT_THAT(json, HasSubstr(R"("interval_s":2.0,"operations_per_s":10.5,"read_bytes_per_s":4194304.0,)"));
  EXPECT_THAT(json, HasSubstr(R"("cache_hit_ratio":0.75,)"));
  EXPECT_THAT(json, HasSubstr(R"({"name":"mkdir","per_s":0.0,"mean_us":null,"total":100})"));
}

TEST(TopSample, AMountThatDoesNotAnswerHasOnlyItsVerdict) {
  const TopSample dead = TopSample::between({}, {.report = fail(ENOTCONN, "it died")});
  EXPECT_EQ(dead.text(), "Unknown: it died.\n");
  EXPECT_THAT(sample_json(dead), HasSubstr(R"("operations_per_s":0.0,)"));
}

}  // namespace
}  // namespace hither::cli
