#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>
#include <thread>

#include "base/clock.h"
#include "base/thread_pool.h"
#include "client/chunk_route.h"
#include "s3/transfer.h"

namespace hither::proto {
class SignedRequest;
}  // namespace hither::proto

namespace hither::client {

/// Knows whether the bucket can be used, and runs the transfers. It opens when a probe has reached the
/// bucket, shuts at the first failure, and probes again ever more rarely. Only the first probe is waited for.
/// Thread-safe.
class BucketGate {
 public:
  /// Good until the gate shuts, which ends the transfers made with it. Null while the gate is shut.
  using Pass = std::shared_ptr<s3::CancelFlag>;
  using Job = std::function<void(const Pass&)>;

  explicit BucketGate(AskServer ask);
  ~BucketGate() { stop(); }

  /// Also true until the first probe is over.
  [[nodiscard]] bool is_open() const { return open_; }
  [[nodiscard]] bool takes_uploads() const { return takes_uploads_; }

  /// Runs a job that does not block: at once, or when the first probe is over.
  void when_known(Job job);

  // These run a job on a thread for transfers, or at once with no pass.
  void start_read(Job job);
  void start_upload(Job job);

  // These block. A failure that is not about the one object shuts the gate.
  Result<std::string> get(const Pass& pass, const proto::SignedRequest& request, std::uint64_t offset,
                          std::size_t length);
  Result<void> put(const Pass& pass, const proto::SignedRequest& request, std::string_view bytes);

  void ask(net::Frame frame, std::function<void(Result<net::Frame>)> on_reply) const;

  /// Blocks until the server answers, or the pool stops.
  Result<net::Frame> exchange(net::Frame frame) const;

  /// Unless it has shut since the pass was given.
  void shut(const Pass& pass, const Error& cause);

  /// As ChunkRoute::stop().
  void stop();

 private:
  void watch();

  /// Fails if it will never open.
  Result<void> probe(bool is_first);
  void settle(bool reached);
  void stay_open();
  void start(std::optional<ThreadPool>& pool, Job job);

  const AskServer ask_;
  s3::Transfers transfers_;
  std::atomic<bool> open_ = true;
  std::atomic<bool> takes_uploads_ = true;
  std::atomic<unsigned> uploads_ = 0;
  s3::CancelFlag stopping_ = false;

  std::mutex mutex_;
  std::condition_variable changed_;
  bool known_ = false;
  std::vector<Job> awaiting_probe_;
  Pass pass_;
  std::optional<ThreadPool> readers_;
  std::optional<ThreadPool> writers_;
  std::jthread watcher_;
};

}  // namespace hither::client
