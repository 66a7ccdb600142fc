// What the server puts into its audit log and its metrics.

#include <gmock/gmock.h>

#include <csignal>

#include "e2e/fixtures.h"
#include "e2e/json_fields.h"
#include "e2e/metrics_endpoint.h"
#include "e2e/stored_files.h"
#include "support/postgres_server.h"

namespace hither::e2e {
namespace {

struct ServerReports : WithFuse {
  void start(const Words& flags = {}) { start_server(flags + Words{"--metrics", "127.0.0.1:0"}); }

  MetricsEndpoint endpoint() {
    return MetricsEndpoint([this] { return server().log(); });
  }

  void await_figure(const std::string& name) { endpoint().await_positive("server_" + name); }

  void await_health(const std::string& status) {
    await("the status " + status, [&] { return endpoint().health().ends_with(status); });
  }

  /// Until a line of that event holds the text.
  void await_event(const std::string& event, const std::string& text = {}) {
    await(event + " " + text, [&] {
      std::istringstream lines(get(server().data() / "audit/audit.jsonl"));
      for (std::string line; std::getline(lines, line);) {
        if (fields_in(line, "event") == Words{event} && line.contains(text)) {
          return true;
        }
      }
      return false;
    });
  }
};

TEST_F(ServerReports, TellOfEnrolmentChangesLeasesAndDenials) {
  start();
  EXPECT_EQ(endpoint().health(), "ok\n200");
  const Path a = mount_client().root();
  const Path b = mount_client().root();
  const Descriptor output = must_open(local_folder("watch") / "events", O_WRONLY | O_CREAT);
  const Process watching(client().command({"watch", a.text(), "--json"}), output, output);
  await_figure("watchers");
  make_folder(a / "d");
  put(a / "d/line\nbreak", random_bytes(kMiB));
  EXPECT_EQ(get(b / "d/line\nbreak").size(), kMiB);
  must(sys(rename(b / "d/line\nbreak", b / "d/plain")));
  must_run(client().command({"snapshot", "create", a.text(), "s"}));
  must_run(server().command({"quota", "set", "default", "--inodes", "1"}));
  EXPECT_ERRNO(sys(mkdir(a / "more", 0755)), EDQUOT);
  Client& reader = new_client();
  const std::string invitation = server().invite({"--read-only", "--name", "reader"});
  reader.join(invitation);
  EXPECT_NE(run(new_client().command({"join", invitation, "--name", "again"})).status, 0);
  reader.mount();
  EXPECT_ERRNO(sys(unlink(reader.root() / "d/plain")), EROFS);

  await_event("enrol.join", R"("client_name":"reader")");
  await_event("enrol.refuse", "already been used");
  await_event("change.write", R"("path":"/d/line\)");
  await_event("change.rename", R"("path":"/d/plain")");
  await_event("deny.change", R"("path":"/d/plain")");
  for (const char* event :
       {"server.start", "enrol.invite", "session.open", "change.create", "lease.grant", "lease.recall",
        "lease.release", "snapshot.create", "quota.set", "quota.refuse"}) {
    await_event(event);
  }
  for (const char* figure :
       {R"(request_seconds_count{operation="commit"})", R"(request_seconds_count{operation="get_chunks"})",
        "commit_seconds_count", "changes_total", "received_bytes_total", "sent_bytes_total",
        "written_bytes_total", "new_bytes_total", "cache_hits_total", "cache_misses_total", "sessions",
        "leases", "recalls_total", "denials_total", "quota_refusals_total"}) {
    await_figure(figure);
  }
}

TEST_F(ServerReports, TellOfLeasesThatRunOut) {
  start(kShortLease);
  mount_client().kill();
  await_event("lease.expire");
  await_figure("expired_sessions_total");
}

TEST_F(ServerReports, TellOfLeasesThatAreTakenAndOfConflicts) {
  start();
  Client& laptop = new_client();
  laptop.join(server().invite({"--name", "laptop"}));
  laptop.mount();
  put(laptop.root() / "file", "base");
  laptop.sync();
  server().kill();
  put(laptop.root() / "file", "unsent");
  laptop.kill();
  server().start();
  must_run(server().command({"client", "release", "laptop"}));
  put(mount_client().root() / "file", "theirs");
  client(1).sync();
  laptop.mount();
  EXPECT_NE(run(laptop.command({"sync", laptop.root().text()})).status, 0);
  await_event("lease.take", R"("by":"operator")");
  await_event("conflict.found", R"("path":"/file")");
  await_figure("conflicts_total");
  await_figure("commit_retries_total");
}

TEST_F(ServerReports, TellOfDamageAndGarbage) {
  start();
  must_run(server().command({"volume", "set", "default", "--retention", "0s"}));
  const Path root = mount_client().root();
  put(root / "file", random_bytes(kMiB));
  client().sync();
  damage_files_over(kMiB / 2, server().data() / "volumes/default/objects");
  EXPECT_EQ(run(server().command({"fsck", "--verify-data"})).status, 1);
  await_event("damage.found");
  await_event("damage.check");
  await_figure("damaged_chunks_total");

  must(sys(unlink(root / "file")));
  client().unmount();
  await_figure("gc_backlog_bytes");
  must_run(server().command({"gc", "--grace", "0s"}));
  await_event("gc.run");
  await_figure("gc_freed_bytes_total");
}

TEST_F(ServerReports, SighupGoesOnInANewAuditLog) {
  start();
  await_event("server.start");
  const Path log = server().data() / "audit/audit.jsonl";
  must(sys(rename(log, server().data() / "audit/rotated")));
  server().signal(SIGHUP);
  await("a new file", [&] { return exists(log); });
  std::ignore = server().invite();
  await_event("enrol.invite");
}

TEST_F(ServerReports, TheHealthCheckFailsWhileTheDatabaseIsAway) {
  PostgresServer database;
  start({"--meta", database.url()});
  must_run(server().command({"volume", "list"}));
  await_health("200");
  database.kill();
  await_health("503");
  database.restart();
  await_health("200");
  server().stop();
}

}  // namespace
}  // namespace hither::e2e
