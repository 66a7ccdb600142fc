#include "server/chunked/watch_hub.h"

#include <sys/stat.h>

#include <ranges>

#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/row_walk.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 5s;
constexpr Duration kWantedFor = 15s;
constexpr std::size_t kMostOfConnection = 256;
constexpr std::uint32_t kLargestWindow = 4096;
constexpr std::size_t kBytesInReply = 1 * kMiB;

/// Then the other watchers get their turn.
constexpr std::size_t kPartsInTurn = 32;

/// What a watcher may hear of. Any cursor can be made up, so each change is judged by the path that it had.
struct Earshot {
  std::deque<std::string> folder;
  fs::Policy policy;
};

/// Sees a part of a commit from one folder.
class Viewpoint {
 public:
  Viewpoint(const proto::Changes& changes, InodeId folder, const Earshot& earshot)
      : changes_(changes), folder_(folder), earshot_(earshot), inside_(1, false) {
    const bool is_limited = !earshot.folder.empty() || earshot.policy.may_hide(earshot.policy.root());
    standings_.resize(is_limited ? 1 : 0);
    for (const proto::Changes::Directory& directory : changes.directories()) {
      inside_.push_back(directory.inode() == raw(folder) || is_inside(directory.parent()));
      if (is_limited) {
        standings_.push_back(standing_of(directory.parent(), directory.name(), true, directory.inode()));
      }
    }
  }

  /// False if the change is not one that the folder's watcher sees.
  bool describe(const proto::Changes::Change& change, proto::Event& event) const {
    const bool moves = change.kind() == proto::HAPPENING_RENAME || change.kind() == proto::HAPPENING_EXCHANGE;
    const bool from_inside =
        is_inside(change.directory()) && is_heard(change.directory(), change.name(), change);
    const bool to_inside = moves && is_inside(change.new_directory()) &&
                           is_heard(change.new_directory(), change.new_name(), change);
    event.set_kind(change.kind());
    if (from_inside && to_inside) {
      event.set_from(path_of(change.directory(), change.name()));
      event.set_path(path_of(change.new_directory(), change.new_name()));
    } else if (to_inside) {
      event.set_kind(proto::HAPPENING_MOVE_IN);
      event.set_path(path_of(change.new_directory(), change.new_name()));
    } else if (from_inside) {
      // The name stays in an exchange, and something else comes in under it.
      const auto crossing =
          change.kind() == proto::HAPPENING_EXCHANGE ? proto::HAPPENING_MOVE_IN : proto::HAPPENING_MOVE_OUT;
      event.set_kind(moves ? crossing : change.kind());
      event.set_path(path_of(change.directory(), change.name()));
    } else if (change.inode() == raw(folder_) && !moves &&
               is_heard(change.directory(), change.name(), change)) {
      event.set_path(".");
    } else if (moves_own_folder(change)) {
      // A confined client hears nothing of its folder under another path, so it is told.
      event.set_kind(proto::HAPPENING_MOVE_OUT);
      event.set_path(".");
    } else {
      return false;
    }
    const bool of_other_end = change.kind() == proto::HAPPENING_EXCHANGE && !to_inside;
    event.set_type(of_other_end ? change.other_type() : change.type());
    event.set_size(of_other_end ? change.other_size() : change.size());
    *event.mutable_time() = changes_.time();
    return true;
  }

 private:
  struct Standing {
    std::optional<std::size_t> depth;  ///< How many names of the client's folder it has passed, if no others.
    fs::Clearance clearance;
  };

  [[nodiscard]] Standing standing_of(std::uint32_t directory, const std::string& name, bool is_directory,
                                     std::uint64_t inode) const {
    if (inode == raw(kRootInode)) {
      return {.depth = 0, .clearance = earshot_.policy.root()};
    }
    const Standing& above = standings_.at(directory < standings_.size() ? directory : 0);
    Standing standing{.depth = above.depth,
                      .clearance = earshot_.policy.below(above.clearance, name, is_directory)};
    if (above.depth && *above.depth < earshot_.folder.size()) {
      standing.depth = name == earshot_.folder[*above.depth] ? std::optional(*above.depth + 1) : std::nullopt;
    }
    return standing;
  }

  [[nodiscard]] bool is_heard(std::uint32_t directory, const std::string& name,
                              const proto::Changes::Change& change) const {
    if (standings_.empty()) {
      return true;
    }
    const Standing standing = standing_of(directory, name, S_ISDIR(change.type()), change.inode());
    return standing.depth == earshot_.folder.size() && standing.clearance.access != fs::Access::kNone;
  }

  [[nodiscard]] bool moves_own_folder(const proto::Changes::Change& change) const {
    const bool exchanges = change.kind() == proto::HAPPENING_EXCHANGE;
    return ((exchanges || change.kind() == proto::HAPPENING_RENAME) &&
            is_on_the_way(change.directory(), change.name())) ||
           (exchanges && is_on_the_way(change.new_directory(), change.new_name()));
  }

  /// Whether the name is that of the client's folder, or of one above it.
  [[nodiscard]] bool is_on_the_way(std::uint32_t directory, const std::string& name) const {
    const std::optional<std::size_t> depth =
        directory < standings_.size() ? standings_[directory].depth : std::nullopt;
    return depth && *depth < earshot_.folder.size() && name == earshot_.folder[*depth];
  }

  [[nodiscard]] bool is_inside(std::uint32_t directory) const {
    return directory < inside_.size() && inside_[directory];
  }

  [[nodiscard]] std::string path_of(std::uint32_t directory, std::string path) const {
    while (true) {
      const proto::Changes::Directory& above = changes_.directories(static_cast<int>(directory) - 1);
      if (above.inode() == raw(folder_)) {
        return path;
      }
      path.insert(0, above.name() + "/");
      directory = above.parent();
    }
  }

  const proto::Changes& changes_;
  InodeId folder_;
  const Earshot& earshot_;
  std::vector<bool> inside_;
  std::vector<Standing> standings_;  // Empty if the watcher may hear of everything.
};

/// Adds events, and moves the cursor on. False once no more may be added.
bool take_events(const proto::Changes& changes, const Earshot& earshot, const Cursor& after,
                 std::uint32_t window, Cursor& cursor, proto::Events& events, std::size_t& bytes) {
  const Viewpoint viewpoint(changes, cursor.folder, earshot);
  for (std::uint64_t index = cursor.index; std::cmp_less(index, changes.changes_size());) {
    const proto::Changes::Change& change = changes.changes(static_cast<int>(index++));
    cursor.index = index;
    cursor = std::cmp_equal(index, changes.changes_size()) ? after : cursor;
    if (proto::Event event; viewpoint.describe(change, event)) {
      event.set_cursor(cursor.text());
      bytes += event.ByteSizeLong();
      *events.add_events() = std::move(event);
      events.set_ended(change.kind() == proto::HAPPENING_REMOVE && change.inode() == raw(cursor.folder));
      if (events.ended() || std::cmp_equal(events.events_size(), window) || bytes > kBytesInReply) {
        return false;
      }
    }
  }
  cursor = after;
  return true;
}

}  // namespace

WatchHub::WatchHub(kv::Store& metadata, std::shared_ptr<const Warden> warden)
    : metadata_(metadata),
      warden_(std::move(warden)),
      counted_(metrics::server().watchers),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

void WatchHub::watch(const std::shared_ptr<net::Connection>& link, const net::Frame& header,
                     const proto::Command& command) {
  Result<Cursor> cursor = Cursor::parse(command.watch().cursor());
  if (cursor) {
    note_wanted(cursor->version);
  }
  const std::scoped_lock lock(mutex_);
  if (const auto count = counts_.find(link.get());
      count != counts_.end() && count->second >= kMostOfConnection) {
    cursor = fail(ENOBUFS, "this connection has too many watches");
  }
  if (!cursor) {
    link->send(net::make_failure(header, cursor.error()));
    return;
  }
  ++counts_[link.get()];
  counted_.set(counts_.size());
  waiting_.push_back({.link = link,
                      .header = header,
                      .cursor = *cursor,
                      .window = std::min(command.watch().window(), kLargestWindow),
                      .deadline = BootClock::now() + kLongestWait});
  news_ = true;
  changed_.notify_one();
}

void WatchHub::note_commit(kv::Version version) {
  const std::scoped_lock lock(mutex_);
  if (std::exchange(latest_, version) != version && !counts_.empty()) {
    news_ = true;
    changed_.notify_one();
  }
}

void WatchHub::expect(std::string_view cursor) {
  std::unique_lock lock(mutex_);
  const Cursor present{.version = latest_ + 1};
  lock.unlock();
  note_wanted(Cursor::parse(cursor).value_or(present).version);
}

void WatchHub::note_wanted(kv::Version version) {
  const Instant second = std::chrono::floor<std::chrono::seconds>(BootClock::now());
  const std::scoped_lock lock(mutex_);
  wanted_.erase(wanted_.begin(), wanted_.lower_bound(second - kWantedFor));
  kv::Version& oldest = wanted_.try_emplace(second, version).first->second;
  oldest = std::min(oldest, version);
}

kv::Version WatchHub::oldest_wanted() {
  const std::scoped_lock lock(mutex_);
  wanted_.erase(wanted_.begin(), wanted_.lower_bound(BootClock::now() - kWantedFor));
  return wanted_.empty() ? kv::kLatest : std::ranges::min(wanted_ | std::views::values);
}

void WatchHub::run(const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    changed_.wait_for(lock, stop, waiting_.empty() ? Duration(1h) : kLongestWait / 10,
                      [this] { return news_; });
    news_ = false;
    std::list<Request> turn = std::exchange(waiting_, {});
    const kv::Version latest = latest_;
    lock.unlock();
    std::vector<const net::Connection*> answered;
    for (auto request = turn.begin(); request != turn.end();) {
      if (serve(*request, latest)) {
        answered.push_back(request->link.get());
        request = turn.erase(request);
      } else {
        ++request;
      }
    }
    lock.lock();
    for (const net::Connection* link : answered) {
      if (--counts_.at(link) == 0) {
        counts_.erase(link);
      }
    }
    counted_.set(counts_.size());
    news_ |=
        std::ranges::any_of(turn, [&](const Request& request) { return request.cursor.version <= latest; });
    waiting_.splice(waiting_.begin(), turn);
  }
}

bool WatchHub::serve(Request& request, kv::Version latest) {
  const bool is_first = !std::exchange(request.checked, true);
  Result<proto::Events> events =
      is_first || request.cursor.version <= latest ? read_events(request, latest) : proto::Events();
  if (!events && events.error().code == EAGAIN) {
    request.link->close();  // The store is down. The client dials again, and goes on from its cursor.
    return true;
  }
  if (!events) {
    request.link->send(net::make_failure(request.header, events.error()));
    return true;
  }
  if (events->events().empty() && BootClock::now() < request.deadline) {
    return false;
  }
  events->set_cursor(request.cursor.text());
  events->set_folder(raw(request.cursor.folder));
  proto::Outcome outcome;
  *outcome.mutable_events() = *std::move(events);
  request.link->send(net::make_reply(request.header, outcome));
  return true;
}

Result<proto::Events> WatchHub::read_events(Request& request, kv::Version latest) {
  Cursor& cursor = request.cursor;
  HITHER_ASSIGN(const std::vector<kv::Row> rows,
                metadata_.scan(keys::changes(cursor.version, cursor.part), keys::changes(latest + 1, 0),
                               kPartsInTurn, kv::kLatest));
  // Afterwards, since a collection says what it will erase before it does.
  HITHER_ASSIGN(const auto stored, metadata_.get(keys::kVolume, kv::kLatest));
  HITHER_ASSIGN(const auto volume, parse_row<proto::Volume>({.key = std::string(keys::kVolume),
                                                             .bytes = stored ? stored->bytes : ""}));
  if (volume.history_id() != cursor.history_id || cursor.version <= volume.events_erased()) {
    return cursor_has_expired();
  }
  const net::Peer& peer = request.link->peer();
  const Earshot earshot{.folder = fs::names_in(peer.folder), .policy = warden_->book()->policy_for(peer)};
  proto::Events events;
  std::size_t bytes = 0;
  for (std::size_t next = 0; const kv::Row& row : rows) {
    HITHER_ASSIGN(const auto changes, parse_row<proto::Changes>(row));
    if (row.key != keys::changes(cursor.version, cursor.part)) {
      cursor = {cursor.history_id, cursor.folder, keys::number_in(row.key, 0), keys::number_in(row.key, 1)};
    }
    // A cursor that is past a whole commit does not expire with it.
    const bool ends_commit = ++next == rows.size() ? rows.size() < kPartsInTurn
                                                   : keys::number_in(rows[next].key, 0) != cursor.version;
    const Cursor after{cursor.history_id, cursor.folder, cursor.version + (ends_commit ? 1 : 0),
                       ends_commit ? 0 : cursor.part + 1};
    if (!take_events(changes, earshot, after, request.window, cursor, events, bytes)) {
      return events;
    }
  }
  if (rows.size() < kPartsInTurn && cursor.version <= latest) {
    cursor = {cursor.history_id, cursor.folder, latest + 1};
  }
  return events;
}

}  // namespace hither::server
