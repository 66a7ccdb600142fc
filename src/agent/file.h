#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "agent/shadow.h"
#include "agent/wire.h"

namespace hither::agent {

bool is_same_version(const client::Attributes& one, const client::Attributes& other);

/// A shadow, and who has descriptors of it. Guarded by its File.
struct Exposure {
  struct Writer {
    client::HandleId handle{};
    bool clears_setid = false;
  };

  std::unique_ptr<Shadow> shadow;
  std::size_t users = 0;
  std::vector<Writer> writers;
  bool only_appended = true;
  bool mapped = false;  ///< A store through a mapping leaves no trace in the shadow's times.
  Instant next_look;

  // When it was last known to agree with the client.
  client::Attributes seen;
  std::uint64_t doubts = 0;
};

/// One regular file, for all that have it open here: keeps the client and the file's shadows in step.
/// Thread-safe. Calls on one file take turns, except reads that go to the client.
///
/// A file mostly has no shadow, or one. When another client changes it while programs here write to its
/// shadow, that one is left to them, and later opens get a new one.
class File {
 public:
  File(InodeId inode, const std::string& shadow_folder, wire::Bulletin& bulletin)
      : inode_(inode), shadow_folder_(shadow_folder), bulletin_(bulletin) {}

  [[nodiscard]] InodeId inode() const { return inode_; }

  /// Another client may change it from now on. Never waits.
  void doubt();

  /// For an open: checks the shadow that it would use. True if there is one.
  Result<bool> check_shadow(const Access& access);

  /// Fetches the whole file if need be. `writer` is absent for a reader.
  Result<std::shared_ptr<Exposure>> expose(const Access& access, std::optional<Exposure::Writer> writer,
                                           bool appends);
  void allow_overwrites(Exposure& exposure, bool by_mapping);

  /// Undoes expose(), without absorbing.
  void leave(Exposure& exposure, client::HandleId handle);

  /// Brings it up to date, unless programs write to it and none of them `has_locked`.
  Result<void> refresh(const Access& access, Exposure& exposure, bool has_locked);

  enum class Look : std::uint8_t {
    kIfDue,  ///< So that a large file takes no more than a share of the time.
    kIfWritten,
    kEvenMapped
  };

  /// Gives the client what programs have written to shadows, or to `only` that one.
  Result<void> absorb(client::Core& core, client::Call& call, Look look, const Exposure* only = nullptr);

  /// Only that range of one shadow, and what it has grown by.
  Result<void> absorb_range(const Access& access, Exposure& exposure, std::uint64_t begin, std::uint64_t end);

  /// Before a lock on a part of a block, in which another client may then write too.
  Result<void> become_exact();

  /// With what programs have written.
  Result<client::Attributes> attributes(client::Core& core, client::Call& call);

  Result<std::size_t> read(const Access& access, std::uint64_t offset, std::span<char> out);

  /// Returns where the bytes went.
  Result<std::uint64_t> write(const Access& access, std::uint64_t offset, std::string_view bytes,
                              bool append);
  Result<void> truncate(client::Core& core, client::Call& call, const client::AttributeChanges& changes);
  Result<void> allocate(const Access& access, int mode, std::uint64_t offset, std::uint64_t length);

  /// Runs a change that cannot be mirrored, or fails with EOPNOTSUPP if there is a shadow in use.
  Result<std::size_t> change_unmirrored(const std::function<Result<std::size_t>()>& change);

  /// Offers a whole copy, which is as of `seen` or later, for the next open.
  void adopt(std::unique_ptr<Shadow> shadow, const client::Attributes& seen);

  /// The size of the shadow that nobody uses, if there is one that is worth keeping.
  std::optional<std::uint64_t> idle_size();

  [[nodiscard]] bool has_writers() const { return writers_ != 0; }

 private:
  // These need the mutex.
  Result<bool> check(const Access& access, Exposure& exposure, bool has_locked);
  Result<void> check_current(const Access& access);
  Result<void> absorb_one(client::Core& core, client::Call& call, Exposure& exposure, Look look);
  Result<void> absorb_all(client::Core& core, client::Call& call, Look look, const Exposure* only = nullptr);
  void note_absorbed(const Exposure& exposure);

  /// Whether reads and writes go to the current shadow, because programs write to it and it is not behind.
  Result<bool> works_in_shadow(const Access& access);
  void drop_idle();
  void set_aside(Exposure& exposure);
  [[nodiscard]] bool current_has_writers() const { return current_ && !current_->writers.empty(); }

  const InodeId inode_;
  const std::string& shadow_folder_;
  wire::Bulletin& bulletin_;
  std::atomic<std::uint64_t> doubts_ = 1;
  std::atomic<std::size_t> writers_ = 0;
  std::atomic<bool> exposed_ = false;

  std::mutex mutex_;
  bool is_exact_ = false;
  std::shared_ptr<Exposure> current_;
  std::vector<std::shared_ptr<Exposure>> in_use_;
};

}  // namespace hither::agent
