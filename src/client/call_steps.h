#pragma once

#include "client/calls.h"
#include "client/core.h"

/// What several of the calls share. Private to src/client. All need the core's lock.
namespace hither::client {

/// For Attributes::valid_until.
inline Instant front_valid_until(const Core& core) {
  return core.options.no_cache ? Instant() : core.valid_until;
}

/// Of a cached inode.
Attributes attributes_of(Core& core, InodeId inode);

/// Core::confirm(), for a call that answers with the attributes that it has left on a cached inode.
Result<Attributes> confirm_attributes(Core& core, Lock& lock, Call& call, InodeId inode);

/// Core::ensure() for the manifest of a handle's file, which it returns. EIO if the handle is broken. That is
/// checked after the wait, since a recovery may break it meanwhile.
Result<InodeId> ensure_content(Core& core, Lock& lock, Call& call, HandleId id, LeaseMode mode,
                               const Pricing& pricing = {});

/// A write to a cached file that so far changes nothing but its times.
proto::Operation make_write(Core& core, InodeId inode);

/// Removes the file's capabilities, and its setuid and setgid bits if asked. True if the mode changed.
Result<bool> drop_privileges(Core& core, InodeId inode, bool clear_setid);

}  // namespace hither::client
