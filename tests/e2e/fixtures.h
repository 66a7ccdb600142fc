#pragma once

#include <gtest/gtest.h>

#include <list>
#include <optional>
#include <thread>

#include "e2e/machines.h"
#include "support/require_fuse.h"
#include "support/temp_folder.h"

/// For a test's body or SetUp().
#define REQUIRE_ROOT()                   \
  do {                                   \
    if (geteuid() != 0) {                \
      GTEST_SKIP() << "this needs root"; \
    }                                    \
  } while (false)

namespace hither::e2e {

/// Fails a test that hangs, and kills its processes, which frees any call that is stuck in a mount.
class Watchdog {
 public:
  Watchdog();
  Watchdog(const Watchdog&) = delete;
  Watchdog& operator=(const Watchdog&) = delete;
  ~Watchdog();

  /// Starts the allowance afresh, for a test that may run long.
  void note_progress();

 private:
  void watch();

  Descriptor wake_;
  std::atomic<bool> done_ = false;
  std::thread thread_;
};

/// Owns a test's servers and clients. At the end, all that still run must stop cleanly, so a crash, a
/// change that the server refused or a volume that fsck faults fails the test. A failed test prints their
/// logs.
class EndToEnd : public ::testing::Test {
 protected:
  EndToEnd();
  ~EndToEnd() override;
  void TearDown() override;

  /// One that has not started.
  Server& new_server(const Words& flags = {});
  Server& start_server(const Words& flags = {});

  /// The first that was started.
  Server& server() { return servers_.front(); }

  /// One that has joined nothing.
  Client& new_client(std::optional<uid_t> user = std::nullopt);

  /// A new client of server(), joined and mounted.
  Client& mount_client(const MountOptions& options = {});

  /// In the order of their making.
  Client& client(int index = 0) { return *std::next(clients_.begin(), index); }

  /// A new folder on the local disk.
  Path local_folder(std::string_view name);

  void note_progress() { watchdog_.note_progress(); }

 private:
  TempFolder folder_;
  Watchdog watchdog_;
  std::list<Server> servers_;
  std::list<Client> clients_;
};

/// For tests that set up their own mounts.
class WithFuse : public EndToEnd {
 protected:
  void SetUp() override { REQUIRE_FUSE(); }
};

/// A mount answers from its own caches, so at the end its tree must also be the same after a remount.
class OneMount : public EndToEnd {
 protected:
  void SetUp() override { set_up({}); }
  void TearDown() override;
  void set_up(const MountOptions& options);

  Path root_;
};

/// Two clients of one volume, which must show the same tree at the end.
class TwoMounts : public EndToEnd {
 protected:
  void SetUp() override { set_up({}, {}); }
  void TearDown() override;
  void set_up(const Words& server_flags, const MountOptions& options);

  Path a_;
  Path b_;
};

/// Runs `body` in a process of that user, whose group has the same number. Needs root.
void as_user(uid_t user, const std::function<void()>& body, const std::vector<gid_t>& more_groups = {});

}  // namespace hither::e2e
