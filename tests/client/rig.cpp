#include "client/rig.h"

#include <sys/stat.h>

#include <thread>

#include "net/messages.h"

namespace hither::client {
namespace {

constexpr auto kHang = std::chrono::seconds(60);
constexpr const char* kProfile = "disk";

Result<void> go_on(std::string_view /*step*/) { return {}; }

std::string without_session(std::string name) {
  constexpr std::string_view kMark = ".conflict";
  if (const std::size_t mark = name.find(kMark); mark != std::string::npos) {
    name.erase(mark + kMark.size(), std::string_view("-01234567").size());
  }
  return name;
}

}  // namespace

bool Watchdog::interrupted(bool /*any_signal*/) {
  const std::scoped_lock lock(mutex_);
  blocked_ = true;
  changed_.notify_all();
  return BootClock::now() > began_ + kHang;
}

void Watchdog::await_blocked() {
  std::unique_lock lock(mutex_);
  EXPECT_TRUE(changed_.wait_for(lock, kHang, [this] { return blocked_; }));
}

class Wire::Tap final : public net::Connection {
 public:
  Tap(Wire& wire, Link link) : wire_(wire), link_(std::move(link)) {}

  void start(Callbacks callbacks) override {
    {
      const std::scoped_lock lock(wire_.mutex_);
      ++wire_.started_;
    }
    auto on_frame = [&wire = wire_, link = link_, deliver = std::move(callbacks.on_frame),
                     lost = false](net::Frame frame) mutable {
      std::unique_lock lock(wire.mutex_);
      wire.bytes_moved_ += frame.message.size() + frame.payload.size();
      if (!lost && frame.is_reply && frame.verb == wire.losing_) {
        lost = true;
        wire.losing_ = proto::VERB_UNKNOWN;
        ++wire.replies_lost_;
        link->close();
      }
      if (frame.is_reply && wire.refused_.first == link.get() && wire.refused_.second == frame.request_id) {
        frame = net::make_failure(frame, {.code = wire.refusal_});
        wire.refused_ = {};
      } else if (frame.verb == proto::VERB_GREET && wire.write_through_) {
        auto greeting = must(net::parse<proto::Greeting>(frame));
        greeting.set_write_through(true);
        frame.message = greeting.SerializeAsString();
      }
      lock.unlock();
      if (!lost) {
        deliver(std::move(frame));
      }
    };
    auto on_close = [&wire = wire_, deliver = std::move(callbacks.on_close)](Error cause) {
      deliver(std::move(cause));
      const std::scoped_lock lock(wire.mutex_);
      --wire.started_;
      wire.changed_.notify_all();
    };
    link_->start({.on_frame = std::move(on_frame), .on_close = std::move(on_close)});
  }

  void send(net::Frame frame) override {
    const std::scoped_lock lock(wire_.mutex_);
    ++wire_.sent_[frame.verb];
    wire_.bytes_moved_ += frame.message.size() + frame.payload.size();
    if (frame.verb == wire_.holding_) {
      wire_.held_.emplace_back(link_, std::move(frame));
      wire_.changed_.notify_all();
    } else if (frame.verb == wire_.refusing_) {
      wire_.refusing_ = proto::VERB_UNKNOWN;
      wire_.refused_ = {link_.get(), frame.request_id};
      // A harmless request takes its place, so that there is a reply to turn into the refusal.
      // A heartbeat's keeps its place among the replies to commits.
      const std::uint8_t harmless =
          frame.verb == proto::VERB_COMMIT ? proto::VERB_HEARTBEAT : proto::VERB_FIND_CHUNKS;
      link_->send({.verb = harmless, .request_id = frame.request_id});
    } else {
      link_->send(std::move(frame));
    }
  }

  void close() override { link_->close(); }
  void set_paused(bool paused) override { link_->set_paused(paused); }
  [[nodiscard]] Instant last_heard() const override { return link_->last_heard(); }
  [[nodiscard]] const net::Peer& peer() const override { return link_->peer(); }

 private:
  Wire& wire_;
  Link link_;
};

Result<std::shared_ptr<net::Connection>> Wire::dial() {
  std::unique_lock lock(mutex_);
  if (!plugged_) {
    return fail(ENETDOWN);
  }
  lock.unlock();
  HITHER_ASSIGN(const Link link, dial_());
  lock.lock();
  if (!plugged_) {
    link->close();
    return fail(ENETDOWN);
  }
  links_.push_back(link);
  return std::make_shared<Tap>(*this, link);
}

void Wire::cut() {
  const std::scoped_lock lock(mutex_);
  for (const auto& weak : std::exchange(links_, {})) {
    if (const Link link = weak.lock()) {
      link->close();
    }
  }
}

void Wire::unplug() {
  set_plugged(false);
  cut();
  std::unique_lock lock(mutex_);
  EXPECT_TRUE(changed_.wait_for(lock, kHang, [this] { return started_ == 0; }));
  holding_ = proto::VERB_UNKNOWN;
  held_.clear();
}

void Wire::set_plugged(bool plugged) {
  const std::scoped_lock lock(mutex_);
  plugged_ = plugged;
}

void Wire::hold(proto::Verb verb) {
  const std::scoped_lock lock(mutex_);
  holding_ = verb;
}

void Wire::await_held() {
  std::unique_lock lock(mutex_);
  EXPECT_TRUE(changed_.wait_for(lock, kHang, [this] { return !held_.empty(); }));
}

void Wire::let_go() {
  const std::scoped_lock lock(mutex_);
  holding_ = proto::VERB_UNKNOWN;
  for (auto& [link, frame] : std::exchange(held_, {})) {
    link->send(std::move(frame));
  }
}

void Wire::lose_reply(proto::Verb verb) {
  const std::scoped_lock lock(mutex_);
  losing_ = verb;
}

void Wire::refuse(proto::Verb verb, int code) {
  const std::scoped_lock lock(mutex_);
  refusing_ = verb;
  refusal_ = code;
}

void Wire::ask_for_write_through() {
  const std::scoped_lock lock(mutex_);
  write_through_ = true;
}

int Wire::replies_lost() {
  const std::scoped_lock lock(mutex_);
  return replies_lost_;
}

int Wire::sent(proto::Verb verb) {
  const std::scoped_lock lock(mutex_);
  return sent_[verb];
}

std::uint64_t Wire::bytes_moved() {
  const std::scoped_lock lock(mutex_);
  return bytes_moved_;
}

bool eventually(const std::function<bool()>& condition) {
  for (const Instant deadline = BootClock::now() + kHang; BootClock::now() < deadline;) {
    if (condition()) {
      return true;
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  return false;
}

File::~File() {
  Watchdog call;
  release(core_, call, handle_);
}

Result<std::string> File::read(std::uint64_t offset, std::size_t length, Watchdog* call) const {
  Watchdog own;
  std::string bytes(length, '?');
  HITHER_ASSIGN(length, client::read(core_, call != nullptr ? *call : own, handle_, offset, bytes));
  bytes.resize(length);
  return bytes;
}

Result<void> File::write(std::uint64_t offset, std::string_view bytes, WriteOptions options,
                         Watchdog* call) const {
  Watchdog own;
  HITHER_TRY(client::write(core_, call != nullptr ? *call : own, handle_, offset, bytes, options));
  return {};
}

Result<void> File::sync() const {
  Watchdog call;
  return sync_file(core_, call, handle_);
}

Result<std::size_t> File::copy_to(const File& target, std::uint64_t offset, std::size_t length) const {
  Watchdog call;
  return copy_range(core_, call, handle_, 0, target.handle_, offset, length);
}

Result<void> File::lock(FileLock::Kind kind, Watchdog* waiting) const {
  Watchdog own;
  return set_lock(core_, waiting != nullptr ? *waiting : own, handle_,
                  {.kind = kind, .owner = std::to_underlying(handle_)}, waiting != nullptr);
}

Result<void> File::lock_byte(std::uint64_t offset, Watchdog* waiting) const {
  Watchdog own;
  const FileLock wanted{.kind = FileLock::Kind::kExclusive,
                        .owner = std::to_underlying(handle_),
                        .first = offset,
                        .last = offset};
  return set_lock(core_, waiting != nullptr ? *waiting : own, handle_, wanted, waiting != nullptr);
}

Machine::Machine(Folders own_folders)
    : folders(std::move(own_folders)), wire(must(make_dial(folders, kProfile))) {}

Result<void> Machine::try_mount(Options options) {
  options.state_folder = folders.state;
  if (options.cache_folder.empty()) {
    options.cache_folder = folders.cache;
  }
  HITHER_ASSIGN(client_, Client::connect([this] { return wire.dial(); }, options));
  return {};
}

Result<void> Machine::close() {
  Watchdog call;
  return std::exchange(client_, nullptr)->close(call);
}

Result<void> Machine::sync() {
  Watchdog call;
  return client_->sync(call);
}

std::pair<InodeId, std::string> Machine::place_of(const std::string& path) {
  const std::size_t slash = path.rfind('/');
  return {slash == std::string::npos ? kRootInode : stat(path.substr(0, slash)).inode,
          path.substr(slash + 1)};
}

Attributes Machine::stat(const std::string& path) {
  Watchdog call;
  const auto [directory, name] = place_of(path);
  return must(name.empty() ? get_attributes(core(), call, directory)
                           : look_up(core(), call, directory, name));
}

File Machine::open(const std::string& path) {
  Watchdog call;
  if (const InodeId inode = stat(path).inode; inode != kNoInode) {
    return {core(), must(client::open(core(), call, inode, /*for_writing=*/false))};
  }
  HandleId handle{};
  const auto [directory, name] = place_of(path);
  must(create(core(), call, directory, name, {.mode = S_IFREG | 0644}, &handle));
  return {core(), handle};
}

std::string Machine::read(const std::string& path) {
  const Attributes found = stat(path);
  return found.inode == kNoInode ? "(absent)" : must(open(path).read(0, found.size + 1));
}

void Machine::write(const std::string& path, std::string_view bytes, std::uint64_t offset) {
  const File file = open(path);
  for (std::size_t done = 0; done < bytes.size(); done += kMiB) {
    must(file.write(offset + done, bytes.substr(done, kMiB)));
  }
}

void Machine::change(const std::string& path, const AttributeChanges& changes) {
  Watchdog call;
  must(set_attributes(core(), call, stat(path).inode, changes));
}

void Machine::make_directory(const std::string& path) {
  Watchdog call;
  const auto [directory, name] = place_of(path);
  must(create(core(), call, directory, name, {.mode = S_IFDIR | 0755}));
}

void Machine::link(const std::string& path, const std::string& new_path) { must(try_link(path, new_path)); }

void Machine::rename(const std::string& path, const std::string& new_path, unsigned flags) {
  must(try_rename(path, new_path, flags));
}

void Machine::remove(const std::string& path) { must(try_remove(path)); }

Result<void> Machine::try_create(const std::string& path) {
  Watchdog call;
  const auto [directory, name] = place_of(path);
  HITHER_TRY(create(core(), call, directory, name, {.mode = S_IFREG | 0644}));
  return {};
}

Result<void> Machine::try_link(const std::string& path, const std::string& new_path) {
  Watchdog call;
  const auto [directory, name] = place_of(new_path);
  HITHER_TRY(client::link(core(), call, stat(path).inode, directory, name));
  return {};
}

Result<void> Machine::try_rename(const std::string& path, const std::string& new_path, unsigned flags) {
  Watchdog call;
  const auto [directory, name] = place_of(path);
  const auto [new_directory, new_name] = place_of(new_path);
  return client::rename(core(), call, directory, name, new_directory, new_name, flags);
}

Result<void> Machine::try_remove(const std::string& path) {
  Watchdog call;
  const auto [directory, name] = place_of(path);
  return client::remove(core(), call, directory, name, S_ISDIR(stat(path).mode));
}

Space Machine::space(const std::string& path) {
  Watchdog call;
  return get_space(core(), call, stat(path).inode);
}

std::vector<std::string> Machine::names_in(const std::string& path) {
  Watchdog call;
  std::vector<std::string> names;
  std::uint64_t next = 0;
  const auto visit = [&](const ListedEntry& entry) {
    next = entry.next;
    if (entry.name != "." && entry.name != "..") {
      names.push_back(path + std::string(entry.name) + (S_ISDIR(entry.type) ? "/" : ""));
    }
    return true;
  };
  for (std::optional<std::uint64_t> offset; offset != next;) {
    offset = next;
    must(list(core(), call, stat(path).inode, next, visit));
  }
  return names;
}

Files Machine::files() {
  Files found;
  for (std::list<std::string> directories{""}; !directories.empty(); directories.pop_front()) {
    for (const std::string& path : names_in(directories.front())) {
      if (path.ends_with('/')) {
        directories.push_back(path);
      }
      EXPECT_TRUE(found.emplace(without_session(path), path.ends_with('/') ? "" : read(path)).second) << path;
    }
  }
  return found;
}

Rig::Rig(std::chrono::milliseconds lease_time, bool on_disk)
    : options_{.data_folder = folder_.path("server"),
               .stores = {.metadata_in_memory = !on_disk, .objects_in_memory = !on_disk},
               .lease_time = lease_time},
      server_(must(server::Server::start(options_))) {
  set_retention({});
}

void Rig::set_retention(std::chrono::seconds retention) {
  must(server_->configure_volume("default", {.retention = retention}));
}

void Rig::retire_volume() { must(server_->retire_volume("default", /*purge=*/false, go_on)); }

void Rig::revive_volume() { must(server_->revive_volume("default", go_on)); }

proto::Outcome Rig::run(const std::string& folder, proto::Command command) {
  command.mutable_place()->set_path(folder);
  return must(server_->run("default", command, go_on));
}

proto::Outcome Rig::create_snapshot(const std::string& folder, const std::string& name) {
  proto::Command command;
  command.set_create_snapshot(name);
  return run(folder, std::move(command));
}

void Rig::delete_snapshot(const std::string& folder, const std::string& name) {
  proto::Command command;
  command.set_delete_snapshot(name);
  run(folder, std::move(command));
}

void Rig::set_quota(const std::string& folder, std::optional<std::uint64_t> bytes,
                    std::optional<std::uint64_t> inodes) {
  proto::Command command;
  proto::SetQuota& limits = *command.mutable_set_quota();
  bytes ? limits.set_bytes(*bytes) : limits.set_lift_bytes(true);
  inodes ? limits.set_inodes(*inodes) : limits.set_lift_inodes(true);
  run(folder, std::move(command));
}

void Rig::enrol(const Folders& folders) {
  must(join(folders, must(server_->invite({.volume = "default"}, std::chrono::hours(1))), kProfile));
}

Machine& Rig::add_machine(const Options& options) {
  const Folders folders = Folders::under(folder_.path(std::to_string(machines_.size())));
  enrol(folders);
  machines_.emplace_back(folders).mount(options);
  return machines_.back();
}

void Rig::collect_garbage() { must(server_->collect({.grace = {}}, go_on)); }

proto::CheckReport Rig::check() {
  proto::CheckReport report = must(server_->check({.verify_data = true}, go_on)).at(0);
  for (const std::string& problem : report.problems()) {
    ADD_FAILURE() << problem;
  }
  return report;
}

void Rig::restart_server() {
  for (Machine& machine : machines_) {
    machine.wire.set_plugged(false);
  }
  server_.reset();
  server_ = must(server::Server::start(options_));
  for (Machine& machine : machines_) {
    enrol(machine.folders);
    machine.wire.set_plugged(true);
  }
}

}  // namespace hither::client
