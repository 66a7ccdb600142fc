// What the server, a mount, an agent and a proxy say with --metrics.
#include <gmock/gmock.h>

#include <set>

#include "e2e/fixtures.h"
#include "e2e/metrics_endpoint.h"
#include "e2e/refusal.h"

namespace hither::e2e {
namespace {

using testing::HasSubstr;

const Words kMetrics{"--metrics", "127.0.0.1:0"};

/// The word that follows each `start`.
std::set<std::string> words_after(const std::string& text, const std::string& start) {
  std::set<std::string> words;
  for (std::size_t at = text.find(start); at != std::string::npos; at = text.find(start, at)) {
    at += start.size();
    words.insert(text.substr(at, text.find_first_not_of("abcdefghijklmnopqrstuvwxyz_", at) - at));
  }
  return words;
}

class Metrics : public WithFuse {
 protected:
  static MetricsEndpoint endpoint_of(const auto& machine) {
    return MetricsEndpoint([&machine] { return machine.log(); });
  }

  MetricsEndpoint start_proxy() {
    const Path home = local_folder("proxy");
    const Descriptor log = must_open(home / "proxy.log", O_WRONLY | O_CREAT);
    proxy_.emplace(Command{.words = Words{program(), "proxy", "--data", (home / "data").text(), "--listen",
                                          "127.0.0.1:0", "--join", server().invite({"--proxy", "rack"})} +
                                    kMetrics},
                   log, log);
    return MetricsEndpoint([&home] { return get(home / "proxy.log"); });
  }

  void store_file(std::size_t size) {
    Client& writer = mount_client();
    put(writer.root() / "file", random_bytes(size));
    writer.unmount();
  }

  std::optional<Process> proxy_;
};

TEST_F(Metrics, AMountCountsOperationsBytesAndCacheHits) {
  start_server();
  store_file(4 * kKiB);
  const Path root = mount_client({.flags = kMetrics}).root();
  const MetricsEndpoint mount = endpoint_of(client(1));
  for (int index = 0; index < 3; ++index) {
    make_folder(root / numbered("folder", index));
  }
  put(root / "new", "12345");
  mount.await_value("mount_operation_seconds_count{operation=\"mkdir\"}", 3);
  EXPECT_GT(mount["mount_operation_seconds_sum{operation=\"mkdir\"}"], 0);
  EXPECT_EQ(mount["mount_written_bytes_total"], 5);

  const Descriptor file = must_open(root / "file", O_RDONLY);
  for (int reads = 1; reads <= 3; ++reads) {
    ASSERT_EQ(posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED), 0);
    get(file, 0, 4 * kKiB);
    EXPECT_EQ(mount["mount_read_bytes_total"], reads * 4096);
  }
  // The first read may find that a prefetch has come in.
  const double hits =
      mount["mount_cache_hits_total{cache=\"memory\"}"] + mount["mount_cache_hits_total{cache=\"disk\"}"];
  EXPECT_GE(hits, 2);
  EXPECT_EQ(hits + mount["mount_cache_misses_total"], 3);
  EXPECT_GE(mount["mount_fetched_bytes_total"], 4096);
  EXPECT_GT(mount["mount_round_trip_seconds"], 0);
}

TEST_F(Metrics, AMountIsUnhealthyWhileItsServerIsAwayAndShowsWhatIsUnsent) {
  start_server();
  const Path root = mount_client({.flags = kMetrics}).root();
  const MetricsEndpoint mount = endpoint_of(client());
  put(root / "file", "sent");
  client().sync();
  EXPECT_EQ(mount.health(), "ok\n200");
  server().kill();
  put(root / "file", "unsent");
  mount.await_value("mount_connected", 0);
  EXPECT_EQ(mount.health(), "the server at " + server().address() + " is unreachable\n503");
  EXPECT_EQ(mount["mount_unsent_bytes"], 6);
  server().start();
  client().sync();
  EXPECT_EQ(mount.health(), "ok\n200");
  EXPECT_EQ(mount["mount_unsent_changes"], 0);
}

TEST_F(Metrics, AnAgentInTheBackgroundCountsItsProgramsCalls) {
  start_server();
  new_client().join(server().invite());
  const Command starting = client().command(Words{"agent", Client::kProfile} + kMetrics);
  must_run(starting);
  const MetricsEndpoint agent([this] { return get(client().state() / "hither/logs/agent-far.log"); });
  const Path point = local_folder("points") / "work";
  must_run(client().command(
      {"run", Client::kProfile, point.text(), "--", "ln", "-s", "target", (point / "link").text()}));
  EXPECT_EQ(agent["mount_operation_seconds_count{operation=\"make\"}"], 1);
  EXPECT_EQ(agent.health(), "ok\n200");
  EXPECT_THAT(run(starting).errors, HasSubstr("already running"));
}

TEST_F(Metrics, AnAddressThatWillNotDoMountsNothing) {
  start_server();
  const MetricsEndpoint taken = endpoint_of(mount_client({.flags = kMetrics}));
  const Client& second = new_client();
  second.join(server().invite());
  const Words mounting{"mount", Client::kProfile, second.root().text(), "--metrics"};
  expect_refusal(second.command(mounting + Words{taken.address()}),
                 "cannot serve metrics on " + taken.address());
  expect_refusal(second.command(mounting + Words{"localhost"}), "port", 2);
  EXPECT_FALSE(is_mounted(second.root()));
  EXPECT_THAT(must_run(second.command({"status"})), testing::Not(HasSubstr("left unsent work")));
}

TEST_F(Metrics, AProxyCountsItsHitsAndIsUnhealthyWithoutItsServer) {
  start_server();
  store_file(kMiB);
  const MetricsEndpoint proxy = start_proxy();
  EXPECT_EQ(proxy.health(), "ok\n200");
  for (int readers = 0; readers < 2; ++readers) {
    get(mount_client().root() / "file");
  }
  EXPECT_EQ(proxy["proxy_frames_total"], 32);
  EXPECT_EQ(proxy["proxy_cache_misses_total"], 16);
  proxy.await_value("proxy_served_bytes_total", 2 * proxy["proxy_fetched_bytes_total"]);
  EXPECT_GT(proxy["proxy_connections"], 0);

  server().kill();
  proxy.await_value("proxy_volumes_served", 0);
  EXPECT_THAT(proxy.health(), testing::EndsWith("\n503"));
  server().start();
  proxy.await_value("healthy", 1);
}

TEST_F(Metrics, TheDashboardAndTheManualNameWhatTheProgramsExport) {
  start_server(kMetrics);
  store_file(kMiB);
  const MetricsEndpoint proxy = start_proxy();
  get(mount_client({.flags = kMetrics}).root() / "file");
  const std::string pages = endpoint_of(server()).page() + endpoint_of(client(1)).page() + proxy.page();
  const Path checkout(HITHER_SCRIPTS "/../../..");

  const Path dashboard = checkout / "packaging/grafana/hither.json";
  must_run({.words = {"python3", "-m", "json.tool", dashboard.text()}});
  const std::set<std::string> queried = words_after(get(dashboard), "hither_");
  EXPECT_GT(queried.size(), 30U);
  EXPECT_THAT(words_after(pages, "\nhither_"), testing::IsSupersetOf(queried));

  EXPECT_EQ(words_after(get(checkout / "docs/monitoring.md"), "`hither_"),
            words_after(pages, "# TYPE hither_"));
}

}  // namespace
}  // namespace hither::e2e
