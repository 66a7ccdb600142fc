#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "hither/entry.h"
#include "hither/file.h"
#include "hither/publish.h"
#include "hither/result.h"
#include "hither/watch.h"

/// A Hither volume, with no mount. This header brings in the whole SDK.
namespace hither::sdk {

class Link;

struct Options {
  // Each is by default `hither` in the XDG folder of that name.
  std::string config_folder;  ///< Where `hither join` left the profile.
  std::string state_folder;   ///< For the journal of File::write().
  std::string cache_folder;

  std::uint64_t cache_size = 0;  ///< For keeping what is read on disk too.

  /// Whether the first open file first sends what dead programs and mounts left unsent, as a mount would.
  bool sends_orphans = false;

  /// How long a call goes on trying once the server is out of reach.
  std::chrono::milliseconds patience = std::chrono::seconds(30);

  /// Polled, from any thread, while a call waits. True ends it with EINTR. Must not call the SDK.
  std::function<bool()> interrupted;

  /// Of an encrypted volume. connect() fails with EKEYREJECTED if it is wrong, and with EINVAL if the volume
  /// is plain. The first that is given to a new volume becomes its passphrase. With none, the calls that move
  /// content fail with ENOKEY, and the others work.
  std::string passphrase;

  /// Instead of `passphrase`. connect() calls it once if the volume is encrypted, and else not at all.
  std::function<Result<std::string>(bool is_new)> ask_passphrase;
};

struct Snapshot {
  std::string name;
  std::timespec created{};
  std::vector<std::string> unreachable;  ///< When just made: clients whose latest writes it may lack.
};

struct Difference {
  enum class What : std::uint8_t { kAdded, kRemoved, kModified, kAttributes };

  What what = What::kModified;
  std::string path;  ///< From the folder, which is "." itself.
  Kind kind = Kind::kFile;
};

struct Cloned {
  std::uint64_t bytes = 0;
  std::uint64_t inodes = 0;
  std::vector<std::string> unreachable;  ///< Clients whose latest writes it may lack.
};

struct Restored {
  std::uint64_t names = 0;               ///< How many had to change.
  std::vector<std::string> unreachable;  ///< Clients whose latest writes may still arrive.
};

/// Every call sees each write that has returned on any client in reach. Thread-safe, and copies share one
/// connection, which is made again whenever it is lost. It does not survive a fork.
class Volume {
 public:
  /// `name` is the one given to `hither join`.
  [[nodiscard]] static Result<Volume> connect(const std::string& name, Options options = {});

  /// The same for all connections to one volume, and for no others.
  [[nodiscard]] const std::string& id() const;

  /// Whether content leaves this machine only sealed.
  [[nodiscard]] bool is_encrypted() const;

  /// One round trip. Describes a link at the end of the path itself, unless told to `follow` it.
  [[nodiscard]] Result<Entry> stat(const Path& path, bool follow = false) const;

  /// Sorted by name. One round trip for each few thousand entries.
  [[nodiscard]] Result<std::vector<Entry>> list(const Path& folder) const;

  /// Lists a folder and all below it, many at a time, and visits each before those in it. `below` is the path
  /// from the top, and empty for the top. Follows no link below the top. An error of `visit` ends the walk.
  using Visit = std::function<Result<void>(const std::string& below, const Path& folder,
                                           std::span<const Entry> entries)>;
  [[nodiscard]] Result<void> walk(const Path& top, const Visit& visit) const;

  /// The first file opens a session, which lasts until this Volume and its files are gone.
  [[nodiscard]] Result<File> open(const Path& path, Access access = Access::kRead) const;

  /// Hands all of a file to `take`, in order, and then checks its digest if it has one: EIO if that is wrong.
  /// ESTALE if the entry is out of date or the file changes meanwhile, and what was handed over is then void.
  [[nodiscard]] Result<void> read(const Entry& file,
                                  const std::function<Result<void>(std::string_view)>& take) const;

  /// Says that the files in a folder are about to be read, so that they do not cost round trips each.
  [[nodiscard]] Result<void> prefetch(const Path& folder) const;

  /// Uploads the content that the server lacks, then makes up to kMostItems appear at once, or none of them.
  /// Durable on return. Memory stays bounded whatever their size.
  [[nodiscard]] Result<Published> publish(const Path& place, std::span<const Item> items,
                                          const PublishOptions& options = {}) const;
  [[nodiscard]] Result<Published> publish(const Path& place, const Item& item,
                                          const PublishOptions& options = {}) const;

  /// Makes a writable copy of a file or tree under a new name, whole or not at all. No data moves.
  [[nodiscard]] Result<Cloned> clone(const Path& from, const Path& to) const;

  /// It lasts until it is deleted, and can be read at `folder`/.snapshots/`name`.
  [[nodiscard]] Result<Snapshot> create_snapshot(const Path& folder, const std::string& name) const;
  [[nodiscard]] Result<void> delete_snapshot(const Path& folder, const std::string& name) const;

  /// The oldest first.
  [[nodiscard]] Result<std::vector<Snapshot>> list_snapshots(const Path& folder) const;

  /// What has changed since, sorted by path.
  [[nodiscard]] Result<std::vector<Difference>> diff_snapshot(const Path& folder,
                                                              const std::string& name) const;

  /// Puts the folder back as it was, at once for all clients.
  [[nodiscard]] Result<Restored> restore_snapshot(const Path& folder, const std::string& name) const;

  /// Returns once it is ready: no change that commits later is missed.
  [[nodiscard]] Result<Watch> watch(const Path& folder, WatchOptions options = {}) const;

 private:
  explicit Volume(std::shared_ptr<Link> link) : link_(std::move(link)) {}
  [[nodiscard]] Result<File> open(const Entry& entry, bool for_writing) const;

  std::shared_ptr<Link> link_;
};

}  // namespace hither::sdk
