#include "server/chunked/recutter.h"

#include <deque>

#include "chunk/cutter.h"
#include "chunk/stored_chunk.h"

namespace hither::server {
namespace {

constexpr std::uint32_t kCrumbSize = 32 * kKiB;
constexpr std::size_t kLeastCrumbs = 16;

/// Remembers the last frames, since what is left of an overwritten chunk lies in one after another.
class CrumbReader {
 public:
  explicit CrumbReader(ChunkStore& chunks) : chunks_(chunks) {}

  Result<void> append(const fs::Extent& extent, std::string& out) {
    for (std::uint64_t from = extent.source, end = from + extent.length; from < end;) {
      HITHER_ASSIGN(const std::string_view plain,
                    frame(extent, static_cast<std::uint32_t>(from / chunk::kFrameSize)));
      const std::string_view part =
          plain.substr(std::min(from % chunk::kFrameSize, plain.size()), end - from);
      if (part.empty()) {
        return fail(EIO, "a chunk is shorter than its extent");
      }
      out += part;
      from += part.size();
    }
    return {};
  }

 private:
  static constexpr std::size_t kFramesKept = 64;

  Result<std::string_view> frame(const fs::Extent& extent, std::uint32_t index) {
    for (const auto& [digest, kept_index, plain] : kept_) {
      if (digest == extent.chunk && kept_index == index) {
        return plain;
      }
    }
    const chunk::FrameRun run{extent.chunk, extent.chunk_length, index, 1};
    HITHER_ASSIGN(const std::string stored, chunks_.get(run.digest, index, 1));
    auto plain = chunk::decode(stored, run);
    if (!plain) {
      HITHER_TRY(chunks_.hear_report(std::string(run.digest.view())));
      return fail(plain.error());
    }
    kept_.resize(std::min(kept_.size(), kFramesKept));
    return std::get<std::string>(kept_.emplace_front(extent.chunk, index, std::move(plain->front())));
  }

  ChunkStore& chunks_;
  std::deque<std::tuple<chunk::Digest, std::uint32_t, std::string>> kept_;
};

}  // namespace

std::vector<Crumbs> find_crumbs(std::span<const fs::Extent> extents) {
  std::vector<Crumbs> rows;
  Crumbs row;
  const auto end_row = [&] {
    if (row.size() >= kLeastCrumbs) {
      rows.push_back(row);
    }
    row.clear();
  };
  for (const fs::Extent& extent : extents) {
    const bool is_crumb = extent.length < kCrumbSize;
    if (!row.empty() && (!is_crumb || row.back().end() != extent.offset ||
                         extent.end() - row.front().offset > chunk::kAverageSize)) {
      end_row();
    }
    if (is_crumb) {
      row.push_back(extent);
    }
  }
  end_row();
  return rows;
}

Result<Recut> recut(ChunkStore& chunks, std::vector<Crumbs> rows, chunk::Compression compression) {
  Recut done;
  CrumbReader reader(chunks);
  std::deque<std::string> stored;
  std::vector<VerifiedChunk> made;
  for (Crumbs& row : rows) {
    std::string plain;
    for (const fs::Extent& crumb : row) {
      HITHER_TRY(reader.append(crumb, plain));
    }
    const auto length = static_cast<std::uint32_t>(plain.size());
    const fs::Extent whole{.offset = row.front().offset,
                           .length = length,
                           .chunk_length = length,
                           .chunk = chunk::Digest::of(plain)};
    made.push_back({.digest = std::string(whole.chunk.view()),
                    .stored = stored.emplace_back(chunk::encode(plain, whole.chunk, compression)),
                    .plain_length = length});
    done.replacements.push_back({.before = std::move(row), .after = whole});
  }
  HITHER_ASSIGN(done.pack, chunks.pack(made));
  return done;
}

}  // namespace hither::server
