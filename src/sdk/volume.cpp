// The calls that are one command each, or a row of them.
#include <fmt/core.h>

#include <algorithm>
#include <deque>
#include <future>

#include "fs/time.h"
#include "sdk/link.h"
#include "sdk/messages.h"

namespace hither::sdk {
namespace {

constexpr std::size_t kListingsAtOnce = 32;

Snapshot to_snapshot(const proto::Snapshot& snapshot) {
  return {.name = snapshot.name(), .created = fs::to_timespec(snapshot.made())};
}

Difference::What to_what(proto::Difference::Kind kind) {
  switch (kind) {
    case proto::Difference::ADDED:
      return Difference::What::kAdded;
    case proto::Difference::REMOVED:
      return Difference::What::kRemoved;
    case proto::Difference::ATTRIBUTES:
      return Difference::What::kAttributes;
    default:
      return Difference::What::kModified;
  }
}

/// Programs make local paths of these names.
Result<void> add_entries(const proto::Description& page, std::vector<Entry>& entries) {
  for (const proto::Item& item : page.entries()) {
    if (item.name().empty() || item.name() == "." || item.name() == ".." || item.name().contains('/') ||
        item.name().contains('\0')) {
      return fail(EPROTO, "the server listed a name that cannot exist; run 'hither fsck' there");
    }
    entries.push_back(to_entry(item));
  }
  return {};
}

}  // namespace

Result<Volume> Volume::connect(const std::string& name, Options options) {
  HITHER_ASSIGN(auto link, Link::connect(name, std::move(options)));
  return Volume(std::move(link));
}

const std::string& Volume::id() const { return link_->volume_id(); }

bool Volume::is_encrypted() const { return link_->is_encrypted(); }

Result<Entry> Volume::stat(const Path& path, bool follow) const {
  proto::Command command = command_at(path);
  command.mutable_describe()->set_follow(follow);
  HITHER_ASSIGN(const proto::Outcome outcome, link_->run(std::move(command)));
  return to_entry(outcome.description().item());
}

Result<std::vector<Entry>> Volume::list(const Path& folder) const {
  std::vector<Entry> entries;
  proto::Command command = command_at(folder);
  command.mutable_describe()->set_follow(true);
  command.mutable_describe()->set_list_from(0);
  for (bool more = true; more;) {
    HITHER_ASSIGN(const proto::Outcome outcome, link_->run(command));
    const proto::Description& page = outcome.description();
    const Entry listed = to_entry(page.item());
    if (listed.kind != Kind::kFolder) {
      return fail(ENOTDIR, fmt::format("'{}' is not a folder; name one", printable(folder.text)));
    }
    HITHER_TRY(add_entries(page, entries));
    more = page.has_next();
    if (more) {
      *command.mutable_place() = to_place(listed.place);
      command.mutable_describe()->set_list_from(page.next());
    }
  }
  std::ranges::sort(entries, {}, &Entry::name);
  return entries;
}

Result<void> Volume::walk(const Path& top, const Visit& visit) const {
  struct Folder {
    std::string below;
    Path place;
    std::future<Result<std::vector<Entry>>> listing;
  };
  std::deque<Folder> queue;
  for (queue.push_back({.place = top}); !queue.empty(); queue.pop_front()) {
    for (std::size_t index = 0; index < std::min(queue.size(), kListingsAtOnce); ++index) {
      if (Folder& next = queue[index]; !next.listing.valid()) {
        next.listing = std::async(std::launch::async, [this, place = next.place] { return list(place); });
      }
    }
    Folder& folder = queue.front();
    const Result<std::vector<Entry>> entries = folder.listing.get();
    if (!entries && !folder.below.empty() &&
        (entries.error().code == ENOENT || entries.error().code == ESTALE)) {
      continue;  // It has been removed since its parent was listed.
    }
    if (!entries) {
      return fail(entries.error());
    }
    HITHER_TRY(visit(folder.below, folder.place, *entries));
    for (const Entry& entry : *entries) {
      if (entry.kind == Kind::kFolder) {
        queue.push_back({.below = (Path(folder.below) / entry.name).text, .place = entry.place});
      }
    }
  }
  return {};
}

Result<Cloned> Volume::clone(const Path& from, const Path& to) const {
  proto::Command command = command_at(to);
  *command.mutable_clone_from() = to_place(from);
  HITHER_ASSIGN(const proto::Outcome outcome, link_->run(std::move(command)));
  return Cloned{.bytes = outcome.amount().bytes(),
                .inodes = outcome.amount().inodes(),
                .unreachable = unreachable_in(outcome)};
}

Result<Snapshot> Volume::create_snapshot(const Path& folder, const std::string& name) const {
  proto::Command command = command_at(folder);
  command.set_create_snapshot(name);
  HITHER_ASSIGN(const proto::Outcome outcome, link_->run(std::move(command)));
  const auto made = std::ranges::find(outcome.snapshots(), name, &proto::Snapshot::name);
  if (made == outcome.snapshots().end()) {
    return fail(EPROTO,
                "the server did not describe the snapshot; use the same release of Hither as the server");
  }
  Snapshot snapshot = to_snapshot(*made);
  snapshot.unreachable = unreachable_in(outcome);
  return snapshot;
}

Result<void> Volume::delete_snapshot(const Path& folder, const std::string& name) const {
  proto::Command command = command_at(folder);
  command.set_delete_snapshot(name);
  HITHER_TRY(link_->run(std::move(command)));
  return {};
}

Result<std::vector<Snapshot>> Volume::list_snapshots(const Path& folder) const {
  proto::Command command = command_at(folder);
  command.set_list_snapshots(true);
  HITHER_ASSIGN(const proto::Outcome outcome, link_->run(std::move(command)));
  std::vector<Snapshot> snapshots;
  std::ranges::transform(outcome.snapshots(), std::back_inserter(snapshots), to_snapshot);
  return snapshots;
}

Result<std::vector<Difference>> Volume::diff_snapshot(const Path& folder, const std::string& name) const {
  std::vector<Difference> differences;
  proto::Command command = command_at(folder);
  command.mutable_compare()->set_snapshot(name);
  for (bool more = true; more;) {
    HITHER_ASSIGN(const proto::Outcome outcome, link_->run(command));
    const proto::Comparison& page = outcome.comparison();
    for (const proto::Difference& found : page.differences()) {
      differences.push_back(
          {.what = to_what(found.kind()), .path = found.path(), .kind = kind_of(found.type())});
    }
    more = page.has_after();
    command.mutable_compare()->set_version(page.version());
    command.mutable_compare()->set_after(page.after());
  }
  std::ranges::sort(differences, {}, &Difference::path);
  return differences;
}

Result<Restored> Volume::restore_snapshot(const Path& folder, const std::string& name) const {
  proto::Command command = command_at(folder);
  command.set_restore_snapshot(name);
  HITHER_ASSIGN(const proto::Outcome outcome, link_->run(std::move(command)));
  return Restored{.names = outcome.amount().inodes(), .unreachable = unreachable_in(outcome)};
}

}  // namespace hither::sdk
