#include <sys/stat.h>
#include <sys/xattr.h>

#include "client/call_steps.h"
#include "fs/extended_attributes.h"
#include "fs/time.h"

namespace hither::client {

Attributes attributes_of(Core& core, InodeId inode) {
  const proto::Inode& record = core.nodes.at(inode).record;
  return {.inode = inode,
          .mode = record.mode(),
          .links = record.links(),
          .user = record.user(),
          .group = record.group(),
          .size = record.size(),
          .allocated = record.allocated(),
          .device = record.device(),
          .accessed = fs::to_timespec(record.accessed()),
          .modified = fs::to_timespec(record.modified()),
          .changed = fs::to_timespec(record.changed()),
          .valid_until = front_valid_until(core)};
}

Result<Attributes> confirm_attributes(Core& core, Lock& lock, Call& call, InodeId inode) {
  Attributes attributes = attributes_of(core, inode);
  HITHER_TRY(core.confirm(lock, call, inode));
  return attributes;
}

Result<bool> drop_privileges(Core& core, InodeId inode, bool clear_setid) {
  constexpr std::string_view kCapabilities = "security.capability";
  const proto::Inode& record = core.nodes.at(inode).record;
  if (fs::find_attribute(record, kCapabilities) != nullptr) {
    Outbox::Entry entry;
    entry.operation.mutable_set_extended_attribute()->set_inode(raw(inode));
    entry.operation.mutable_set_extended_attribute()->set_name(std::string(kCapabilities));
    HITHER_TRY(core.submit(std::move(entry)));
  }
  const std::uint32_t mode = record.mode() & ~(S_ISUID | ((record.mode() & S_IXGRP) != 0 ? S_ISGID : 0U));
  if (!clear_setid || mode == record.mode()) {
    return false;
  }
  Outbox::Entry entry;
  entry.operation.mutable_set_attributes()->set_inode(raw(inode));
  entry.operation.mutable_set_attributes()->set_mode(mode);
  HITHER_TRY(core.submit(std::move(entry)));
  return true;
}

void set_front_cache(Core& core, FrontCache* front) {
  const std::scoped_lock lock(core.front_mutex);
  core.front = front;
}

Result<Location> locate(Core& core, Call& call, InodeId inode) {
  Lock lock(core.mutex);
  if (!core.past.knows(inode)) {
    return fail(EINVAL, "no inode has that number");
  }
  HITHER_TRY(core.flush(lock, call, inode));
  return core.past.location_of(inode);
}

Result<InodeId> inode_at(Core& core, const Location& location) {
  const InodeId inode = location.inode == 0 ? kRootInode : InodeId{location.inode};
  const bool may_be_shelf = location.version == 0 && !core.options.shows_past();
  if (fs::range_of(may_be_shelf ? fs::owner_of_shelf(inode) : inode) >= fs::kInodeRanges) {
    return fail(EINVAL, "no inode has that number");
  }
  const std::scoped_lock lock(core.mutex);
  return core.past.number_of({.inode = raw(inode), .version = location.version});
}

Result<Attributes> get_attributes(Core& core, Call& call, InodeId inode) {
  Lock lock(core.mutex);
  HITHER_TRY(core.ensure(lock, call, {.inode = inode}));
  return attributes_of(core, inode);
}

Result<Attributes> set_attributes(Core& core, Call& call, InodeId inode, const AttributeChanges& changes) {
  Lock lock(core.mutex);
  HITHER_TRY(core.wait_for_room(lock, call));
  HITHER_TRY(core.ensure(
      lock, call, {.inode = inode, .mode = proto::LEASE_EXCLUSIVE, .manifest = changes.size.has_value()}));
  if (changes.size && changes.handle && !core.open.handles.at(*changes.handle).may_write()) {
    return fail(EIO);
  }
  if (changes.size) {
    proto::Operation truncation = make_write(core, inode);
    truncation.mutable_write()->set_size(*changes.size);
    HITHER_TRY(core.submit({.operation = std::move(truncation)}));
    const bool only_touches = !changes.modified || changes.modified->tv_nsec == UTIME_NOW;
    if (only_touches && !changes.mode && !changes.user && !changes.group && !changes.accessed) {
      return confirm_attributes(core, lock, call, inode);
    }
  }
  Outbox::Entry entry;
  const proto::Time& now = *entry.operation.mutable_time() = fs::wall_time();
  const auto time_of = [&](const timespec& time) {
    return time.tv_nsec == UTIME_NOW ? now : fs::to_time(time);
  };
  proto::SetAttributes& set = *entry.operation.mutable_set_attributes();
  set.set_inode(raw(inode));
  if (changes.mode) {
    set.set_mode(*changes.mode);
  }
  if (changes.user) {
    set.set_user(*changes.user);
  }
  if (changes.group) {
    set.set_group(*changes.group);
  }
  if (changes.accessed) {
    *set.mutable_accessed() = time_of(*changes.accessed);
  }
  if (changes.modified) {
    *set.mutable_modified() = time_of(*changes.modified);
  }
  HITHER_TRY(core.submit(std::move(entry)));
  return confirm_attributes(core, lock, call, inode);
}

Result<std::string> read_link(Core& core, Call& call, InodeId inode) {
  Lock lock(core.mutex);
  HITHER_TRY(core.ensure(lock, call, {.inode = inode}));
  const proto::Inode& record = core.nodes.at(inode).record;
  return S_ISLNK(record.mode()) ? Result<std::string>(record.target()) : fail(EINVAL);
}

Result<std::string> get_extended_attribute(Core& core, Call& call, InodeId inode, std::string_view name) {
  Lock lock(core.mutex);
  HITHER_TRY(core.ensure(lock, call, {.inode = inode}));
  if (const std::string* value = fs::find_attribute(core.nodes.at(inode).record, name)) {
    return *value;
  }
  return fail(fs::is_supported_attribute(name) ? ENODATA : EOPNOTSUPP);
}

Result<std::vector<std::string>> list_extended_attributes(Core& core, Call& call, InodeId inode) {
  Lock lock(core.mutex);
  HITHER_TRY(core.ensure(lock, call, {.inode = inode}));
  std::vector<std::string> names;
  for (const proto::Attribute& attribute : core.nodes.at(inode).record.attributes()) {
    names.push_back(attribute.name());
  }
  return names;
}

Result<void> set_extended_attribute(Core& core, Call& call, InodeId inode, std::string_view name,
                                    std::optional<std::string_view> value, int flags, bool clear_setgid) {
  Lock lock(core.mutex);
  HITHER_TRY(core.wait_for_room(lock, call));
  HITHER_TRY(core.ensure(lock, call, {.inode = inode, .mode = proto::LEASE_EXCLUSIVE}));
  Outbox::Entry entry;
  proto::SetExtendedAttribute& set = *entry.operation.mutable_set_extended_attribute();
  set.set_inode(raw(inode));
  set.set_name(std::string(name));
  if (value) {
    set.set_value(std::string(*value));
  }
  set.set_must_be_new((flags & XATTR_CREATE) != 0);
  set.set_must_exist((flags & XATTR_REPLACE) != 0);
  set.set_clear_setgid(clear_setgid);
  HITHER_TRY(core.submit(std::move(entry)));
  return core.confirm(lock, call, inode);
}

}  // namespace hither::client
