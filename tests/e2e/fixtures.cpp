#include "e2e/fixtures.h"

#include <grp.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <iostream>

namespace hither::e2e {
namespace {

/// Well within ctest's own limit, which would leave no logs.
constexpr int kAllowanceMs = 120'000;

constexpr const char* kPrintLogs = R"(tail -v -n 60 "$0"/*/*.log "$0"/*/state/hither/logs/*.log)";

}  // namespace

Watchdog::Watchdog() : wake_(eventfd(0, EFD_CLOEXEC)), thread_([this] { watch(); }) {}

Watchdog::~Watchdog() {
  done_ = true;
  note_progress();
  thread_.join();
}

void Watchdog::note_progress() { eventfd_write(wake_.get(), 1); }

void Watchdog::watch() {
  while (!done_) {
    pollfd woken{.fd = wake_.get(), .events = POLLIN};
    if (TEMP_FAILURE_RETRY(poll(&woken, 1, kAllowanceMs)) == 0) {
      ADD_FAILURE() << "the test hangs; killing its processes";
      kill_children();
    } else {
      eventfd_t count = 0;
      eventfd_read(wake_.get(), &count);
    }
  }
}

EndToEnd::EndToEnd() { must(sys(chmod(folder_.path().c_str(), 0711))); }

EndToEnd::~EndToEnd() {
  clients_.clear();
  servers_.clear();
  end_descendants();
  detach_mounts_below(folder_.path());
  if (HasFailure()) {
    std::cout << run({.words = {"sh", "-c", kPrintLogs, folder_.path()}}).output;
  }
}

void EndToEnd::TearDown() {
  if (HasFailure()) {
    return;
  }
  for (Client& next : clients_) {
    if (next.mounted()) {
      next.unmount();
    }
  }
  for (Server& next : servers_) {
    if (next.started()) {
      must_run(next.command({"fsck"}));
      next.stop();
    }
  }
}

Server& EndToEnd::new_server(const Words& flags) {
  const std::string name = numbered("server", static_cast<int>(servers_.size()));
  return servers_.emplace_back(Path(folder_.path(name)), flags);
}

Server& EndToEnd::start_server(const Words& flags) {
  Server& made = new_server(flags);
  made.start();
  return made;
}

Client& EndToEnd::new_client(std::optional<uid_t> user) {
  const std::string name = numbered("client", static_cast<int>(clients_.size()));
  return clients_.emplace_back(Path(folder_.path(name)), user);
}

Client& EndToEnd::mount_client(const MountOptions& options) {
  Client& made = new_client();
  made.join(server().invite());
  made.mount(options);
  return made;
}

Path EndToEnd::local_folder(std::string_view name) {
  Path folder(folder_.path(name));
  make_folder(folder);
  return folder;
}

void OneMount::set_up(const MountOptions& options) {
  REQUIRE_FUSE();
  start_server();
  root_ = mount_client(options).root();
}

void OneMount::TearDown() {
  if (!HasFailure() && !IsSkipped()) {
    const std::string before = describe_tree(root_, Detail::kExact);
    client().remount();
    EXPECT_EQ(describe_tree(root_, Detail::kExact), before);
  }
  EndToEnd::TearDown();
}

void TwoMounts::set_up(const Words& server_flags, const MountOptions& options) {
  REQUIRE_FUSE();
  start_server(server_flags);
  a_ = mount_client(options).root();
  b_ = mount_client(options).root();
}

void TwoMounts::TearDown() {
  if (!HasFailure() && !IsSkipped() && client(0).mounted() && client(1).mounted()) {
    EXPECT_EQ(describe_tree(a_, Detail::kExact), describe_tree(b_, Detail::kExact));
  }
  EndToEnd::TearDown();
}

void as_user(uid_t user, const std::function<void()>& body, const std::vector<gid_t>& more_groups) {
  Process process([&] {
    must(sys(setgroups(more_groups.size(), more_groups.data())));
    must(sys(setgid(user)));
    must(sys(setuid(user)));
    body();
  });
  EXPECT_EQ(process.wait(), 0) << "as user " << user;
}

}  // namespace hither::e2e
