#include "server/chunked/batch_reads.h"

#include "server/sessions/keys.h"

namespace hither::server {
namespace {

void add_entries(const proto::Operation& operation, std::vector<std::string>& wanted) {
  const auto add = [&](std::uint64_t directory, const std::string& name) {
    if (directory != 0) {
      wanted.push_back(keys::entry(InodeId{directory}, name));
    }
  };
  add(operation.create().parent(), operation.create().name());
  add(operation.link().parent(), operation.link().name());
  add(operation.remove().parent(), operation.remove().name());
  add(operation.rename().parent(), operation.rename().name());
  add(operation.rename().new_parent(), operation.rename().new_name());
}

template <typename Extents>
void add_chunks(const Extents& extents, std::vector<std::string>& wanted) {
  for (const proto::Extent& extent : extents) {
    wanted.push_back(keys::chunk(extent.chunk()));
  }
}

}  // namespace

void prefetch_for(const proto::Commit& batch, Records& records) {
  if (!records.prefetches()) {
    return;
  }
  std::vector<std::string> wanted;
  std::vector<std::string> spans;
  for (const proto::Operation& operation : batch.operations()) {
    add_entries(operation, wanted);
    add_chunks(operation.write().extents(), wanted);
    const std::uint64_t victim = operation.remove().victim().inode() | operation.rename().victim().inode();
    if (victim != 0 || operation.has_write()) {
      spans.push_back(keys::span(InodeId{victim | operation.write().inode()}, 0));
    }
  }
  std::ranges::sort(spans);
  spans.erase(std::ranges::unique(spans).begin(), spans.end());
  wanted.insert(wanted.end(), spans.begin(), spans.end());
  records.prefetch(std::exchange(wanted, {}));
  // The chunks that it may release.
  for (const std::string& key : spans) {
    if (const auto span = records.get<proto::Span>(key)) {
      add_chunks(span->extents(), wanted);
    }
  }
  records.prefetch(std::move(wanted));
}

}  // namespace hither::server
