#pragma once

#include <condition_variable>
#include <list>
#include <map>
#include <mutex>

#include "client/calls.h"
#include "client/client.h"
#include "client/profile.h"
#include "proto/commands.pb.h"
#include "proto/wire.pb.h"
#include "server/server.h"
#include "support/expect.h"
#include "support/temp_folder.h"

/// Real clients and a real server in one process, over loopback TLS that a test can disturb.
namespace hither::client {

/// Turns a call that hangs into EINTR. Its limit is far beyond anything that a test waits for.
class Watchdog final : public Call {
 public:
  bool interrupted(bool any_signal) override;

  /// Returns once the call is blocked. For another thread.
  void await_blocked();

 private:
  Instant began_ = BootClock::now();
  std::mutex mutex_;
  std::condition_variable changed_;
  bool blocked_ = false;
};

/// All the connections of one machine. Must outlive them. Thread-safe.
class Wire {
 public:
  explicit Wire(net::Dial dial) : dial_(std::move(dial)) {}
  Wire(const Wire&) = delete;
  Wire& operator=(const Wire&) = delete;
  ~Wire() { unplug(); }

  Result<std::shared_ptr<net::Connection>> dial();

  /// Closes every connection. The client may make new ones.
  void cut();

  /// Cuts, refuses new connections and ends a hold. Returns once the client has seen each one close.
  void unplug();
  void set_plugged(bool plugged);

  /// Keeps back the requests with this verb, until let_go(). They are lost if their connection closes.
  void hold(proto::Verb verb);
  void await_held();
  void let_go();

  /// The next reply with this verb closes its connection instead of arriving.
  void lose_reply(proto::Verb verb);
  [[nodiscard]] int replies_lost();

  /// The next request with this verb never arrives, and is answered with this errno.
  void refuse(proto::Verb verb, int code);

  /// Has later greetings ask for write-through.
  void ask_for_write_through();

  /// How many frames with this verb the client has sent, held or not.
  [[nodiscard]] int sent(proto::Verb verb);

  /// The messages and payloads of all frames so far, in both directions.
  [[nodiscard]] std::uint64_t bytes_moved();

 private:
  class Tap;
  using Link = std::shared_ptr<net::Connection>;

  net::Dial dial_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<std::weak_ptr<net::Connection>> links_;
  int started_ = 0;
  bool plugged_ = true;
  proto::Verb holding_ = proto::VERB_UNKNOWN;
  std::vector<std::pair<Link, net::Frame>> held_;
  proto::Verb losing_ = proto::VERB_UNKNOWN;
  int replies_lost_ = 0;
  proto::Verb refusing_ = proto::VERB_UNKNOWN;
  int refusal_ = 0;
  std::pair<const net::Connection*, std::uint64_t> refused_;  ///< With the request's id.
  bool write_through_ = false;
  std::map<int, int> sent_;
  std::uint64_t bytes_moved_ = 0;
};

/// For what no call waits for. False if it has not come true after far longer than it could take.
[[nodiscard]] bool eventually(const std::function<bool()>& condition);

/// An open file. Must not outlive its client.
class File {
 public:
  File(Core& core, HandleId handle) : core_(core), handle_(handle) {}
  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File();

  Result<std::string> read(std::uint64_t offset, std::size_t length, Watchdog* call = nullptr) const;
  Result<void> write(std::uint64_t offset, std::string_view bytes, WriteOptions options = {},
                     Watchdog* call = nullptr) const;
  Result<void> sync() const;

  /// From the start of this file, sharing its chunks.
  Result<std::size_t> copy_to(const File& target, std::uint64_t offset, std::size_t length) const;

  /// Of the whole file, with the handle as its owner.
  Result<void> lock(FileLock::Kind kind = FileLock::Kind::kExclusive, Watchdog* waiting = nullptr) const;
  Result<void> lock_byte(std::uint64_t offset, Watchdog* waiting = nullptr) const;

 private:
  Core& core_;
  HandleId handle_;
};

/// The content of each file by path. A directory's path ends in a slash.
using Files = std::map<std::string, std::string>;

/// An enrolled machine with its own folders and one client, used by path. Paths have no leading slash. An
/// error ends the test, except where a Result is returned. The file calls are thread-safe.
class Machine {
 public:
  explicit Machine(Folders own_folders);

  /// In its own folders, unless `options` names another for the cache.
  void mount(const Options& options = {}) { must(try_mount(options)); }
  Result<void> try_mount(Options options);
  void crash() { client_.reset(); }
  Result<void> close();
  Result<void> sync();
  [[nodiscard]] Status status() const { return client_->status(); }
  [[nodiscard]] Status fresh_status() { return client_->fresh_status(); }
  [[nodiscard]] Core& core() { return client_->core(); }

  /// Of kNoInode if the last name is absent.
  Attributes stat(const std::string& path);

  /// Makes the file if it is missing.
  File open(const std::string& path);
  std::string read(const std::string& path);
  void write(const std::string& path, std::string_view bytes, std::uint64_t offset = 0);
  void change(const std::string& path, const AttributeChanges& changes);
  void make_directory(const std::string& path);
  void link(const std::string& path, const std::string& new_path);
  void rename(const std::string& path, const std::string& new_path, unsigned flags = 0);
  void remove(const std::string& path);

  Result<void> try_create(const std::string& path);
  Result<void> try_link(const std::string& path, const std::string& new_path);
  Result<void> try_rename(const std::string& path, const std::string& new_path, unsigned flags = 0);
  Result<void> try_remove(const std::string& path);

  /// As `df` of that path.
  Space space(const std::string& path);

  /// The paths in a directory, whose own is empty or ends in a slash.
  std::vector<std::string> names_in(const std::string& path);

  /// Everything, with the session's number left out of the names of conflict copies.
  Files files();

  const Folders folders;
  Wire wire;

 private:
  std::pair<InodeId, std::string> place_of(const std::string& path);

  std::unique_ptr<Client> client_;
};

/// A server and the machines that have joined it.
class Rig {
 public:
  /// Only a server on disk can restart. The volume keeps no history, until it is given a retention.
  explicit Rig(std::chrono::milliseconds lease_time = std::chrono::hours(1), bool on_disk = false);

  /// Mounted, with empty caches.
  Machine& add_machine(const Options& options = {});

  /// On a new port, since another program may take the old one.
  void restart_server();

  void set_retention(std::chrono::seconds retention);
  void retire_volume();
  void revive_volume();

  /// As the operator, on a folder.
  proto::Outcome run(const std::string& folder, proto::Command command);
  proto::Outcome create_snapshot(const std::string& folder, const std::string& name);
  void delete_snapshot(const std::string& folder, const std::string& name);
  void set_quota(const std::string& folder, std::optional<std::uint64_t> bytes,
                 std::optional<std::uint64_t> inodes = {});

  /// With no grace.
  void collect_garbage();

  /// Expects the volume to be clean.
  proto::CheckReport check();

 private:
  void enrol(const Folders& folders);

  TempFolder folder_;
  server::ServerOptions options_;
  std::unique_ptr<server::Server> server_;
  std::list<Machine> machines_;
};

}  // namespace hither::client
