#pragma once

#include "proto/records.pb.h"
#include "server/exported/folder.h"
#include "server/exported/spool.h"

/// The system calls that carry operations out in an exported folder. Each acts on files that have been found,
/// and on single names in them that fs::check_name() has passed.
namespace hither::server {

/// Makes an empty file of any type but a device, with the mode and owners of `like` as far as that is
/// allowed.
Result<Found> make_file(const Folder& folder, const Found& directory, const std::string& name,
                        const proto::Inode& like);

Result<void> link_file(const Found& file, const Found& directory, const std::string& name);
Result<void> rename_file(const Found& from, const Found& to, const proto::Rename& rename);
Result<void> set_attributes(const Found& file, const proto::SetAttributes& set);
Result<void> set_extended_attribute(const Found& file, const proto::SetExtendedAttribute& set);

/// Its first bytes, up to `most`.
Result<std::string> read_extent(const proto::Extent& extent, const Spool::Chunk& chunk, std::size_t most);

/// `chunks` has all that it names. With `append`, the bytes go to the end whatever their offsets.
Result<void> write_file(const Found& file, const proto::Write& write, const Spool::Chunks& chunks,
                        bool append);

/// With its holes.
Result<void> copy_content(const Found& from, const Found& to);

}  // namespace hither::server
