#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

#include "base/file.h"

struct fuse_buf;  // NOLINT(readability-identifier-naming): libfuse's.
struct fuse_session;

namespace hither::fuse {

/// The threads that serve the kernel's requests.
///
/// One thread at a time, the leader, reads requests and serves them itself. Before it waits or does slow
/// work it hands the lead to another, started if none is idle. So a quick request costs no switch of
/// threads, requests begin in the kernel's order (a close releases its lock before the next call can ask
/// for it), and a call that waits holds up no other.
class Dispatcher {
 public:
  /// Signals `unmounted`, an eventfd, when the kernel ends the session.
  Dispatcher(fuse_session* session, const Descriptor& unmounted);
  Dispatcher(const Dispatcher&) = delete;
  Dispatcher& operator=(const Dispatcher&) = delete;

  /// Serves on until no call is waiting, since a waiting call may need another to finish.
  ~Dispatcher();

  /// From a request. Does nothing if this thread does not lead.
  static void hand_over();

 private:
  void work();

  /// Returns when the lead has been handed over, or it is all over.
  void lead(fuse_buf& buffer);
  void find_new_leader();
  void finish();

  fuse_session* session_;
  const Descriptor& unmounted_;
  Descriptor stop_;

  std::mutex mutex_;
  std::condition_variable lead_is_free_;
  std::condition_variable call_ended_;
  bool has_leader_ = false;
  unsigned idle_ = 0;
  unsigned waiting_calls_ = 0;
  std::atomic<bool> finished_ = false;
  std::vector<std::jthread> threads_;
};

}  // namespace hither::fuse
