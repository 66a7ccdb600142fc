#include <linux/fs.h>
#include <sys/stat.h>

#include "client/call_steps.h"
#include "client/policy_checks.h"
#include "fs/limits.h"
#include "fs/rules.h"

namespace hither::client {
namespace {

constexpr LeaseMode kExclusive = proto::LEASE_EXCLUSIVE;

/// A directory that another client has removed holds no names, and takes none.
Result<void> ensure_names(Core& core, Lock& lock, Call& call, std::span<const Want> wants,
                          const Pricing& pricing = {}) {
  for (const Want& want : wants) {
    HITHER_TRY(want.name ? fs::check_name(*want.name) : Result<void>());
  }
  if (wants.front().mode == kExclusive) {
    HITHER_TRY(core.wait_for_room(lock, call));
  }
  const Result<void> ensured = core.ensure(lock, call, wants, pricing);
  return !ensured && ensured.error().code == ESTALE ? fail(ENOENT) : ensured;
}

void describe_victim(Core& core, InodeId inode, proto::Victim& victim) {
  victim.set_inode(raw(inode));
  *victim.mutable_generation() = core.nodes.at(inode).record.generation();
  victim.set_open(core.open.files.contains(inode));
}

void add_ancestors(Core& core, InodeId directory, std::vector<InodeId>& ancestors) {
  for (std::size_t depth = 0; directory != kRootInode && depth < fs::kMaximumDepth; ++depth) {
    const proto::Inode& record = core.nodes.at(directory).record;
    if (record.links() == 0) {
      return;
    }
    directory = ancestors.emplace_back(InodeId{record.parent()});
  }
}

/// A call that will fail anyway costs nothing, so that it gets its own errno at a full quota too.
Price price_of_create(Core& core, InodeId directory, std::string_view name) {
  const Node& node = core.nodes.at(directory);
  if (!node.listing || node.record.links() == 0 || core.nodes.child(directory, name)) {
    return {};
  }
  return {.quota = fs::quota_inside(directory, node.record), .amount = {.inodes = 1}};
}

Price price_of_rename(Core& core, const Want& from, const Want& to, unsigned flags) {
  const QuotaId quota = fs::quota_inside(to.inode, core.nodes.at(to.inode).record);
  const auto source = core.nodes.child(from.inode, from.name.value_or(""));
  const auto target = core.nodes.child(to.inode, to.name.value_or(""));
  if (!source || (flags & RENAME_EXCHANGE) != 0 || (target && (flags != 0 || S_ISDIR(target->type))) ||
      quota == fs::quota_inside(from.inode, core.nodes.at(from.inode).record)) {
    return {};
  }
  const proto::Inode& record = core.nodes.at(source->inode).record;
  if (S_ISDIR(record.mode()) || record.links() > 1) {
    return {};
  }
  return {.quota = quota, .amount = fs::Amount::of(record), .moved_from = QuotaId{record.quota()}};
}

/// A snapshot is of another version than its shelf, and so takes a request of its own.
Result<InodeId> find_snapshot(Core& core, Lock& lock, Call& call, InodeId shelf, std::string_view name) {
  HITHER_TRY(ensure_names(core, lock, call, std::array{Want{.inode = shelf, .name = name}}));
  const auto snapshot = core.nodes.child(shelf, name);
  if (!snapshot) {
    return kNoInode;
  }
  HITHER_TRY(ensure_names(core, lock, call, std::array{Want{.inode = snapshot->inode}}));
  return snapshot->inode;
}

/// What the name leads to, which is then cached, or kNoInode.
Result<InodeId> find_child(Core& core, Lock& lock, Call& call, InodeId directory, std::string_view name) {
  if (fs::is_shelf(directory)) {
    return find_snapshot(core, lock, call, directory, name);
  }
  const std::array wants{Want{.inode = directory, .name = name, .child_mode = proto::LEASE_SHARED},
                         Want{.inode = fs::shelf_of(directory)}};
  const auto names_shelf = [&] {
    return name == fs::kShelfName && core.nodes.at(directory).record.snapshots() != 0;
  };
  HITHER_TRY(ensure_names(core, lock, call, std::span(wants).first(1)));
  if (names_shelf()) {
    HITHER_TRY(ensure_names(core, lock, call, wants));
  }
  return names_shelf() ? fs::shelf_of(directory)
                       : core.nodes.child(directory, name).value_or(fs::Child()).inode;
}

/// Absent unless they are cached, and show nothing that the server may yet refuse.
std::optional<Attributes> confirmed_attributes(Core& core, InodeId inode) {
  const bool unconfirmed = core.write_through && core.outbox.touches(inode);
  return core.nodes.find(inode) != nullptr && !unconfirmed ? std::optional(attributes_of(core, inode))
                                                           : std::nullopt;
}

}  // namespace

Result<Attributes> look_up(Core& core, Call& call, InodeId directory, std::string_view name) {
  Lock lock(core.mutex);
  HITHER_ASSIGN(const InodeId child, find_child(core, lock, call, directory, name));
  if (child == kNoInode) {
    HITHER_TRY(check_not_hidden(core, directory, name));
    return Attributes{.valid_until = front_valid_until(core)};
  }
  Node& node = core.nodes.at(child);
  node.looked_up = BootClock::now();
  node.forgotten = false;
  return attributes_of(core, child);
}

void forget(Core& core, InodeId inode) {
  const std::scoped_lock lock(core.mutex);
  if (Node* node = core.nodes.find(inode); node != nullptr && node->record.links() == 0) {
    node->forgotten = true;
    core.erase_if_unneeded(inode);
  }
}

Result<Attributes> create(Core& core, Call& call, InodeId directory, std::string_view name,
                          const NewInode& made, HandleId* handle) {
  Lock lock(core.mutex);
  const std::array wants{Want{.inode = directory, .mode = kExclusive, .name = name}};
  HITHER_TRY(ensure_names(core, lock, call, wants, [&] { return price_of_create(core, directory, name); }));
  if (core.next_inode == core.end_inode) {
    return fail(ENOSPC, "this mount has used up its inode numbers; mount again");
  }
  const InodeId inode{core.next_inode};
  Outbox::Entry entry;
  proto::Create& create = *entry.operation.mutable_create();
  create.set_parent(raw(directory));
  create.set_name(std::string(name));
  create.set_inode(raw(inode));
  create.set_mode(made.mode);
  create.set_umask(made.umask);
  create.set_user(made.user);
  create.set_group(made.group);
  create.set_device(made.device);
  create.set_target(std::string(made.target));
  core.open.add_guards(create);
  HITHER_TRY(core.submit(std::move(entry)));
  ++core.next_inode;
  if (handle != nullptr) {
    *handle = core.open.open(inode);
  }
  Result<Attributes> attributes = confirm_attributes(core, lock, call, inode);
  if (!attributes && handle != nullptr) {
    core.open.close(*handle);
  }
  return attributes;
}

Result<Attributes> link(Core& core, Call& call, InodeId inode, InodeId directory, std::string_view name) {
  Lock lock(core.mutex);
  if (core.past.is_past(inode) && !core.past.is_read_only(directory)) {
    return fail(EXDEV);
  }
  const std::array wants{Want{.inode = directory, .mode = kExclusive, .name = name},
                         Want{.inode = inode, .mode = kExclusive}};
  HITHER_TRY(ensure_names(core, lock, call, wants));
  Outbox::Entry entry;
  proto::Link& link = *entry.operation.mutable_link();
  link.set_parent(raw(directory));
  link.set_name(std::string(name));
  link.set_inode(raw(inode));
  HITHER_TRY(core.submit(std::move(entry)));
  return confirm_attributes(core, lock, call, inode);
}

Result<void> remove(Core& core, Call& call, InodeId directory, std::string_view name, bool as_directory) {
  Lock lock(core.mutex);
  const std::array wants{
      Want{.inode = directory, .mode = kExclusive, .name = name, .child_mode = kExclusive}};
  HITHER_TRY(ensure_names(core, lock, call, wants));
  Outbox::Entry entry;
  proto::Remove& remove = *entry.operation.mutable_remove();
  remove.set_parent(raw(directory));
  remove.set_name(std::string(name));
  remove.set_directory(as_directory);
  if (const auto child = core.nodes.child(directory, name)) {
    describe_victim(core, child->inode, *remove.mutable_victim());
  }
  HITHER_TRY(core.submit(std::move(entry)));
  if (!core.owed_records.empty() && !core.write_through) {
    // Only the server can make it last. It has happened, though, however the wait ends.
    std::ignore = core.flush(lock, call, directory);
    return {};
  }
  return core.confirm(lock, call, directory);
}

Result<void> rename(Core& core, Call& call, InodeId directory, std::string_view name, InodeId new_directory,
                    std::string_view new_name, unsigned flags, Moved* moved) {
  if ((flags & ~unsigned{RENAME_NOREPLACE | RENAME_EXCHANGE}) != 0) {
    return fail(EINVAL);
  }
  Lock lock(core.mutex);
  std::array wants{
      Want{.inode = directory, .mode = kExclusive, .name = name, .child_mode = kExclusive},
      Want{.inode = new_directory, .mode = kExclusive, .name = new_name, .child_mode = kExclusive}};
  std::optional<fs::Child> source;
  std::optional<fs::Child> target;
  bool moves_directory = false;
  // Only a directory that changes parents could make a loop, so only then are the ancestors needed.
  do {
    wants[0].ancestors = wants[1].ancestors = moves_directory;
    HITHER_TRY(ensure_names(core, lock, call, wants,
                            [&] { return price_of_rename(core, wants[0], wants[1], flags); }));
    source = core.nodes.child(directory, name);
    target = core.nodes.child(new_directory, new_name);
    moves_directory = (source && S_ISDIR(source->type)) || (target && S_ISDIR(target->type));
  } while (moves_directory && directory != new_directory && !wants[0].ancestors);

  Outbox::Entry entry{.barrier = moves_directory};
  if (wants[0].ancestors) {
    add_ancestors(core, directory, entry.relies_on);
    add_ancestors(core, new_directory, entry.relies_on);
  }
  proto::Rename& rename = *entry.operation.mutable_rename();
  rename.set_parent(raw(directory));
  rename.set_name(std::string(name));
  rename.set_inode(source ? raw(source->inode) : 0);
  rename.set_new_parent(raw(new_directory));
  rename.set_new_name(std::string(new_name));
  rename.set_exchange((flags & RENAME_EXCHANGE) != 0);
  rename.set_no_replace((flags & RENAME_NOREPLACE) != 0);
  if (target) {
    describe_victim(core, target->inode, *rename.mutable_victim());
  }
  const Moved inodes{.there = InodeId{rename.inode()},
                     .back = rename.exchange() ? InodeId{rename.victim().inode()} : kNoInode};
  HITHER_TRY(core.submit(std::move(entry)));
  HITHER_TRY(core.confirm(lock, call, directory));
  if (moved != nullptr) {
    *moved = inodes;
  }
  return {};
}

Result<void> list(Core& core, Call& call, InodeId directory, std::uint64_t offset,
                  const std::function<bool(const ListedEntry&)>& visit) {
  Lock lock(core.mutex);
  bool visited = false;
  while (!visited && offset < fs::kEndCookie) {
    const std::array wants{Want{.inode = directory, .list_from = offset}};
    HITHER_TRY(ensure_names(core, lock, call, wants));
    const Node& node = core.nodes.at(directory);
    if (!node.listing) {
      return fail(ENOTDIR);
    }
    for (; offset < fs::kFirstCookie; ++offset, visited = true) {
      const InodeId inode = offset == 0 ? directory : InodeId{node.record.parent()};
      if (!visit({.name = offset == 0 ? "." : "..", .inode = inode, .type = S_IFDIR, .next = offset + 1})) {
        return {};
      }
    }
    const fs::Cookie known_end = node.listing->known.first_absent(offset);
    const auto& entries = node.listing->entries;
    for (auto next = entries.lower_bound({offset, {}});
         next != entries.end() && next->first.first < known_end; ++next, visited = true) {
      const auto& [key, child] = *next;
      ListedEntry entry{.name = key.second, .inode = child.inode, .type = child.type, .next = key.first + 1};
      entry.attributes = confirmed_attributes(core, child.inode);
      if (!visit(entry)) {
        return {};
      }
      core.guesses.note_listed_entry();
    }
    offset = known_end;
  }
  return {};
}

}  // namespace hither::client
