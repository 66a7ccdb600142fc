// Many clients without FUSE in one process, for bench/cluster. Each has a session, a journal, caches and
// connections of its own.
//
//   sessions-driver SESSIONS SECONDS NAME...   the sessions take turns at the NAMEs, which have been joined
//
// Session N makes, writes and syncs a file in /sN, reads and checks the newest file of another session, and
// goes round again. Each of the two is an operation. The driver prints a line of JSON when all sessions are
// connected, and one with the figures when the time is up. Only then does it close them.
#include <fmt/format.h>
#include <sys/prctl.h>
#include <sys/stat.h>

#include <algorithm>
#include <atomic>
#include <charconv>
#include <cstdio>
#include <deque>
#include <random>
#include <thread>

#include "base/log.h"
#include "client/calls.h"
#include "client/client.h"
#include "client/profile.h"

namespace hither {
namespace {

using Seconds = std::chrono::duration<double>;

constexpr std::size_t kFileSize = 4 * kKiB;
constexpr std::uint64_t kMostErrorsOfSession = 10;
constexpr client::NewInode kFile{.mode = S_IFREG | 0644};
constexpr client::NewInode kFolder{.mode = S_IFDIR | 0755};

class Session {
 public:
  explicit Session(std::uint64_t number) : number_(number), random_(number) {}

  Result<void> connect(const client::Folders& folders, const std::string& name) {
    HITHER_ASSIGN(const net::Dial dial, client::make_dial(folders, name));
    HITHER_ASSIGN(client_,
                  client::Client::connect(dial, {.state_folder = folders.state + "/" + folder_name(),
                                                 .cache_folder = folders.cache + "/" + folder_name()}));
    HITHER_ASSIGN(const client::Attributes made,
                  client::create(client_->core(), call_, kRootInode, folder_name(), kFolder));
    folder_ = made.inode;
    return client_->sync(call_);
  }

  void work(const std::deque<Session>& all, Instant end) {
    while (BootClock::now() < end && errors_ < kMostErrorsOfSession) {
      count(write_next());
      const Session& other = all[(number_ + 1 + random_() % (all.size() - 1)) % all.size()];
      if (const std::uint64_t files = other.files_; files > 0) {
        count(read(other, files - 1));
      }
    }
  }

  Result<void> close() { return client_->close(call_); }

  [[nodiscard]] std::uint64_t operations() const { return operations_; }
  [[nodiscard]] std::uint64_t errors() const { return errors_; }
  [[nodiscard]] const std::vector<double>& fsync_seconds() const { return fsync_seconds_; }

 private:
  [[nodiscard]] std::string folder_name() const { return fmt::format("s{}", number_); }

  [[nodiscard]] std::string content(std::uint64_t file) const {
    std::mt19937_64 random(number_ << 32U | file);
    std::string bytes(kFileSize, 0);
    std::ranges::generate(bytes, [&random] { return static_cast<char>(random()); });
    return bytes;
  }

  void count(const Result<void>& outcome) {
    ++(outcome ? operations_ : errors_);
    if (!outcome) {
      log::error("session {}: {}", number_, outcome.error().describe());
    }
  }

  Result<void> write_next() {
    client::HandleId handle{};
    HITHER_TRY(
        client::create(client_->core(), call_, folder_, fmt::format("f{}", files_.load()), kFile, &handle));
    Result<void> filled = fill(handle);
    client::release(client_->core(), call_, handle);
    ++files_;
    return filled;
  }

  Result<void> fill(client::HandleId handle) {
    HITHER_TRY(client::write(client_->core(), call_, handle, 0, content(files_), {}));
    const Instant began = BootClock::now();
    HITHER_TRY(client::sync_file(client_->core(), call_, handle));
    fsync_seconds_.push_back(Seconds(BootClock::now() - began).count());
    return {};
  }

  Result<InodeId> find(InodeId directory, const std::string& name) {
    HITHER_ASSIGN(const client::Attributes found, client::look_up(client_->core(), call_, directory, name));
    if (found.inode == kNoInode) {
      return fail(ENOENT, name + " was synced by another session, but is missing");
    }
    return found.inode;
  }

  Result<void> read(const Session& other, std::uint64_t file) {
    HITHER_ASSIGN(const InodeId folder, find(kRootInode, other.folder_name()));
    HITHER_ASSIGN(const InodeId inode, find(folder, fmt::format("f{}", file)));
    HITHER_ASSIGN(const client::HandleId handle, client::open(client_->core(), call_, inode, false));
    std::string bytes(kFileSize + 1, 0);
    const Result<std::size_t> length = client::read(client_->core(), call_, handle, 0, bytes);
    client::release(client_->core(), call_, handle);
    HITHER_TRY(length);
    bytes.resize(*length);
    if (bytes != other.content(file)) {
      return fail(EIO, fmt::format("/{}/f{} has the wrong bytes", other.folder_name(), file));
    }
    return {};
  }

  std::uint64_t number_;
  std::mt19937_64 random_;
  std::unique_ptr<client::Client> client_;
  client::Call call_;
  InodeId folder_{};
  std::atomic<std::uint64_t> files_ = 0;  ///< The other sessions read this too.
  std::uint64_t operations_ = 0;
  std::uint64_t errors_ = 0;
  std::vector<double> fsync_seconds_;
};

Result<std::uint64_t> parse_count(std::string_view text, std::uint64_t least) {
  std::uint64_t count = 0;
  if (std::from_chars(text.begin(), text.end(), count).ptr != text.end() || count < least) {
    return fail(EINVAL, fmt::format("'{}' is not a count of at least {}", text, least));
  }
  return count;
}

Result<void> report(const std::string& json) {
  fmt::print("{}\n", json);
  return std::fflush(stdout) == 0 ? Result<void>() : fail(errno, "cannot print the figures");
}

/// Returns the figures, as JSON.
std::string work(std::deque<Session>& sessions, std::chrono::seconds time) {
  const Instant began = BootClock::now();
  std::vector<std::jthread> threads;
  threads.reserve(sessions.size());
  for (Session& session : sessions) {
    threads.emplace_back([&, own = &session] { own->work(sessions, began + time); });
  }
  threads.clear();
  const Seconds taken = BootClock::now() - began;

  std::uint64_t operations = 0;
  std::uint64_t fewest = sessions.front().operations();
  std::uint64_t errors = 0;
  std::vector<double> fsyncs;
  for (const Session& session : sessions) {
    operations += session.operations();
    fewest = std::min(fewest, session.operations());
    errors += session.errors();
    fsyncs.insert(fsyncs.end(), session.fsync_seconds().begin(), session.fsync_seconds().end());
  }
  return fmt::format(
      R"({{"seconds": {}, "operations": {}, "fewest_operations": {}, "errors": {}, "fsync_seconds": [{}]}})",
      taken.count(), operations, fewest, errors, fmt::join(fsyncs, ", "));
}

Result<void> connect(std::deque<Session>& sessions, std::uint64_t count, std::span<const std::string> names) {
  HITHER_ASSIGN(const client::Folders folders, client::Folders::from_environment());
  for (std::uint64_t number = 0; number < count; ++number) {
    HITHER_TRY(sessions.emplace_back(number).connect(folders, names[number % names.size()]));
  }
  return report(fmt::format(R"({{"connected": {}}})", count));
}

/// Recent kernels size a process's table of futexes by its cores. With the threads of 200 clients in one
/// process, every wake-up would search hundreds of waiters. An older kernel refuses this, and has no need of
/// it.
void widen_futex_table() {
  constexpr int kFutexHash = 78;  // PR_FUTEX_HASH
  constexpr unsigned long kSetSlots = 1;
  constexpr unsigned long kSlots = 16384;
  prctl(kFutexHash, kSetSlots, kSlots, 0UL, 0UL);
}

Result<void> drive(const std::vector<std::string>& words) {
  if (words.size() < 4) {
    return fail(EINVAL, "usage: sessions-driver SESSIONS SECONDS NAME...");
  }
  HITHER_ASSIGN(const std::uint64_t count, parse_count(words[1], 2));
  HITHER_ASSIGN(const std::uint64_t seconds, parse_count(words[2], 1));
  widen_futex_table();
  std::deque<Session> sessions;
  HITHER_TRY(connect(sessions, count, std::span(words).subspan(3)));
  HITHER_TRY(report(work(sessions, std::chrono::seconds(seconds))));
  for (Session& session : sessions) {
    HITHER_TRY(session.close());
  }
  return {};
}

}  // namespace
}  // namespace hither

int main(int count, char** words) {
  const hither::Result<void> driven = hither::drive({words, words + count});
  if (!driven) {
    hither::log::error("{}", driven.error().describe());
  }
  return driven ? 0 : 1;
}
