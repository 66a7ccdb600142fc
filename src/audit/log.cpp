#include "audit/log.h"

#include <condition_variable>
#include <thread>

#include "audit/backlog.h"
#include "base/log.h"

namespace hither::audit {
namespace {

/// Recording wakes nobody, which keeps it cheap.
constexpr std::chrono::milliseconds kWriteGap{100};
constexpr unsigned kWritesBetweenSyncs = 10;

class ThreadedLog final : public Log {
 public:
  ThreadedLog(Files files, std::size_t backlog_size)
      : backlog_(std::make_shared<Backlog>(backlog_size)),
        files_(std::move(files)),
        writer_([this](const std::stop_token& stop) { write_until(stop); }) {}

  [[nodiscard]] Recorder recorder() const override { return Recorder(backlog_); }

  Result<void> flush() override {
    const std::scoped_lock lock(files_mutex_);
    return write_all();
  }

  Result<void> reopen() override {
    const std::scoped_lock lock(files_mutex_);
    std::ignore = write_all();  // What the old file does not take goes to the new.
    return files_.open();
  }

  [[nodiscard]] Result<void> health() const override {
    const std::scoped_lock lock(health_mutex_);
    return health_;
  }

  [[nodiscard]] std::uint64_t dropped() const override { return backlog_->dropped(); }

 private:
  void write_until(const std::stop_token& stop) {
    std::condition_variable_any stopped;
    std::unique_lock lock(files_mutex_);
    for (unsigned round = 1; !stopped.wait_for(lock, stop, kWriteGap, [&] { return stop.stop_requested(); });
         ++round) {
      std::ignore = write_all();
      if (round % kWritesBetweenSyncs == 0) {
        files_.sync();
      }
    }
    if (const Result<void> written = write_all(); !written) {
      log::error("the audit log lacks its last events: {}", written.error().describe());
    }
    files_.sync();
  }

  Result<void> write_all() {
    Result<void> written = files_.append(unwritten_);
    if (written) {
      backlog_->take(unwritten_);
      written = files_.append(unwritten_);
    }
    std::unique_lock lock(health_mutex_);
    const bool was_well = std::exchange(health_, written).has_value();
    lock.unlock();
    if (was_well && !written) {
      log::warn("{}; audit events wait in memory, and are dropped if too many do",
                written.error().describe());
    }
    return written;
  }

  const std::shared_ptr<Backlog> backlog_;

  std::mutex files_mutex_;
  Files files_;
  std::string unwritten_;

  mutable std::mutex health_mutex_;
  Result<void> health_;

  std::jthread writer_;
};

}  // namespace

Result<std::unique_ptr<Log>> Log::open(const std::string& data_folder, const LogOptions& options) {
  Files files(folder_in(data_folder), options.rotation);
  HITHER_TRY(files.open());
  return std::make_unique<ThreadedLog>(std::move(files), options.backlog_size);
}

}  // namespace hither::audit
