#include "server/chunked/publisher.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include "fs/rules.h"
#include "server/chunked/publications.h"

namespace hither::server {
namespace {

proto::Inode own_inode(std::uint32_t mode) {
  proto::Inode record;
  record.set_mode(mode & (S_IFMT | 07777));
  record.set_user(fs::kMounterId);
  record.set_group(fs::kMounterId);
  return record;
}

Result<void> check(ChunkIndex& index, const proto::Publication& item) {
  for (const proto::Extent& extent : item.extents()) {
    if (!index.has_sound(extent.chunk())) {
      return fail(ENODATA, "the server lacks some of the content; publish it again");
    }
    const std::uint32_t length = index.find(extent.chunk()).value_or(proto::ChunkLocation()).plain_length();
    if (extent.chunk_length() != length || std::uint64_t{extent.chunk_offset()} + extent.length() > length) {
      return fail(EINVAL, "an extent does not lie within its chunk");
    }
  }
  return {};
}

class Publisher {
 public:
  Publisher(Places& places, Editor& editor) : places_(places), tree_(places.tree_at(0)), editor_(editor) {}

  Result<void> publish(const proto::Place& place, const proto::Publication& item) {
    if (S_ISDIR(item.mode()) && !item.if_absent()) {
      if (const auto folder = places_.find_folder(place)) {
        return {};
      }
    }
    const auto make_directory = [this](InodeId parent, const std::string& name) -> Result<InodeId> {
      if (++folders_made_ > kMostFoldersAbove) {
        return fail(EINVAL, "that would make too many folders at once; publish it in parts");
      }
      return editor_.create(parent, name, own_inode(S_IFDIR | 0755));
    };
    HITHER_ASSIGN(const Places::Name name, places_.find_name(place, make_directory));
    const InodeId directory = name.directory.inode;
    const std::string path = tree_.path_of(directory) + "/" + printable(name.name);
    const auto old = tree_.child(directory, name.name);
    HITHER_TRY(check_condition(tree_, item, old, path));

    tree_.log().set_muted(true);
    const Result<InodeId> made = replace(directory, name.name, old, item);
    tree_.log().set_muted(false);
    if (!made) {
      return fail(made.error().code, fmt::format("cannot publish {}: {}", path, made.error().describe()));
    }
    tree_.log().add(S_ISREG(item.mode()) ? proto::HAPPENING_PUBLISH : proto::HAPPENING_CREATE,
                    {directory, name.name}, *made);
    return {};
  }

 private:
  Result<InodeId> replace(InodeId directory, const std::string& name, const std::optional<fs::Child>& old,
                          const proto::Publication& item) {
    if (old) {
      HITHER_TRY(editor_.remove(directory, name, *old));
    }
    proto::Inode like = own_inode(item.mode());
    like.set_target(item.target());
    HITHER_ASSIGN(const InodeId inode, editor_.create(directory, name, like));
    if (S_ISREG(item.mode())) {
      HITHER_TRY(editor_.write(inode, item.extents(), item.size()));
    }
    proto::Inode& record = tree_.edit(inode);
    if (item.has_modified()) {
      *record.mutable_modified() = item.modified();
    }
    if (item.has_origin()) {
      *record.mutable_origin() = item.origin();
    }
    return inode;
  }

  Places& places_;
  Tree& tree_;
  Editor& editor_;
  int folders_made_ = 0;
};

}  // namespace

Result<proto::Description> publish(Places& places, Editor& editor, ChunkIndex& index,
                                   const proto::Place& place, const proto::Publish& request) {
  HITHER_TRY(check_publication(request));
  proto::Place at = place;
  Publisher publisher(places, editor);
  for (const proto::Publication& item : request.items()) {
    at.set_path(place.path() + "/" + item.path());
    HITHER_TRY(check(index, item));
    HITHER_TRY(publisher.publish(at, item));
  }
  return describe(places, at, {});
}

}  // namespace hither::server
