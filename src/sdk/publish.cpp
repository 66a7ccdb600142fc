// Staging comes first and commits nothing, so whatever stops it leaves only chunks that the server collects.
#include <fmt/core.h>
#include <sys/stat.h>

#include <cstring>

#include "chunk/cutter.h"
#include "fs/time.h"
#include "sdk/content_digest.h"
#include "sdk/messages.h"
#include "sdk/origin.h"
#include "sdk/upload.h"

namespace hither::sdk {
namespace {

constexpr int kMostAttempts = 4;

/// Cuts files into chunks, and uploads them.
class Stager {
 public:
  Stager(Link& link, const chunk::Key* key, const PublishOptions& options)
      : options_(options), key_(key), call_(link.options()), upload_(link, key) {}

  /// Fills in the size, the extents and the digest.
  Result<void> stage(const Source& source, proto::Publication& file) {
    ContentDigest digest(key_);
    if (source) {
      HITHER_ASSIGN(const Reader reader, source());
      HITHER_TRY(cut(reader, digest, file));
    }
    file.mutable_origin()->set_digest(digest.finish());
    return {};
  }

  Result<std::uint64_t> finish() { return upload_.finish(); }
  [[nodiscard]] std::uint64_t bytes_read() const { return bytes_read_; }

 private:
  static constexpr std::size_t kBufferSize = 2 * chunk::kMaximumSize;
  static constexpr std::size_t kReadSize = 1 * kMiB;

  Result<void> cut(const Reader& reader, ContentDigest& digest, proto::Publication& file) {
    std::size_t held = 0;
    for (bool more = true; more;) {
      HITHER_ASSIGN(held, fill(reader, digest, held));
      more = held == kBufferSize;
      std::string_view rest(buffer_.get(), held);
      while (more ? rest.size() >= chunk::kMaximumSize : !rest.empty()) {
        const std::size_t length = chunk::Cutter()
                                       .add(rest.substr(std::min(rest.size(), chunk::kMinimumSize)))
                                       .value_or(rest.size());
        HITHER_TRY(add_chunk(rest.substr(0, length), file));
        rest.remove_prefix(length);
      }
      std::memmove(buffer_.get(), rest.data(), rest.size());
      held = rest.size();
    }
    return {};
  }

  /// Returns how much the buffer holds, which is less than its size only at the end.
  Result<std::size_t> fill(const Reader& reader, ContentDigest& digest, std::size_t held) {
    for (std::size_t got = 1; got != 0 && held < kBufferSize; held += got) {
      if (call_.interrupted(false)) {
        return fail(EINTR, "interrupted");
      }
      const std::span<char> room(&buffer_[held], std::min(kReadSize, kBufferSize - held));
      HITHER_ASSIGN(got, reader(room));
      if (got > room.size()) {
        return fail(EINVAL, "a reader returned more than its buffer holds; return how much it filled");
      }
      digest.add({room.data(), got});
      bytes_read_ += got;
      if (options_.on_progress) {
        options_.on_progress(bytes_read_);
      }
    }
    return held;
  }

  Result<void> add_chunk(std::string_view plain, proto::Publication& file) {
    const chunk::Digest name = chunk::Digest::of(plain, key_);
    proto::Extent& extent = *file.add_extents();
    extent.set_offset(file.size());
    extent.set_length(static_cast<std::uint32_t>(plain.size()));
    extent.set_chunk(std::string(name.view()));
    extent.set_chunk_length(extent.length());
    file.set_size(file.size() + plain.size());
    return upload_.add(name, plain);
  }

  const PublishOptions& options_;
  const chunk::Key* key_;
  UserCall call_;
  Upload upload_;
  std::uint64_t bytes_read_ = 0;
  // NOLINTNEXTLINE(modernize-avoid-c-arrays): a container would fill it first.
  std::unique_ptr<char[]> buffer_ = std::make_unique_for_overwrite<char[]>(kBufferSize);
};

Result<std::uint32_t> mode_of(const Item& item) {
  switch (item.kind) {
    case Kind::kFile:
      return S_IFREG | (item.mode.value_or(0644) & ALLPERMS);
    case Kind::kFolder:
      return S_IFDIR | (item.mode.value_or(0755) & ALLPERMS);
    case Kind::kLink:
      return S_IFLNK | ACCESSPERMS;
    default:
      return fail(EINVAL,
                  fmt::format("'{}' is not a file, a folder or a link; leave it out", printable(item.path)));
  }
}

/// All but the content.
Result<void> describe(const Item& item, const Path& place, const std::string& producer,
                      proto::Publication& into) {
  HITHER_ASSIGN(const std::uint32_t mode, mode_of(item));
  into.set_path(to_place(item.path).path());
  into.set_mode(mode);
  into.set_if_absent(item.if_absent);
  into.set_if_generation(item.if_generation);
  if (item.modified) {
    *into.mutable_modified() = fs::to_time(*item.modified);
  }
  if (item.kind == Kind::kLink) {
    into.set_target(item.target);
  } else if (item.kind == Kind::kFile) {
    const std::string_view usual_type = content_type_for(item.path.empty() ? place.text : item.path);
    into.mutable_origin()->set_producer(item.producer.empty() ? producer : item.producer);
    into.mutable_origin()->set_content_type(item.content_type.empty() ? std::string(usual_type)
                                                                      : item.content_type);
  }
  return {};
}

/// Adds the items to the command, and returns once the server has their content.
Result<Published> stage(Link& link, const Path& place, std::span<const Item> items,
                        const PublishOptions& options, proto::Publish& into) {
  const std::string producer = default_producer();
  HITHER_ASSIGN(const client::VolumeKey key, link.key());
  Stager stager(link, key.get(), options);
  for (const Item& item : items) {
    proto::Publication& publication = *into.add_items();
    HITHER_TRY(describe(item, place, producer, publication));
    if (item.kind == Kind::kFile) {
      HITHER_TRY(stager.stage(item.source, publication));
    }
  }
  HITHER_ASSIGN(const std::uint64_t uploaded, stager.finish());
  HITHER_TRY(link.confirm_key());  // A later restore loses the chunks, and they are staged again.
  return Published{.bytes = stager.bytes_read(), .uploaded_bytes = uploaded};
}

}  // namespace

Result<Published> Volume::publish(const Path& place, const Item& item, const PublishOptions& options) const {
  return publish(place, std::span(&item, 1), options);
}

Result<Published> Volume::publish(const Path& place, std::span<const Item> items,
                                  const PublishOptions& options) const {
  if (items.empty() || items.size() > kMostItems) {
    return fail(EINVAL,
                fmt::format("cannot publish {} items at once; give from 1 to {}", items.size(), kMostItems));
  }
  for (int attempt = 1;; ++attempt) {
    proto::Command command = command_at(place);
    command.set_request_id(options.request_id);
    HITHER_ASSIGN(Published published, stage(*link_, place, items, options, *command.mutable_publish()));
    const Result<proto::Outcome> outcome = link_->run(std::move(command));
    if (outcome) {
      published.entry = to_entry(outcome->description().item());
      published.repeated = outcome->repeated() && !options.request_id.empty();
      published.unreachable = unreachable_in(*outcome);
      return published;
    }
    if (outcome.error().code != ENODATA || attempt == kMostAttempts) {
      return fail(outcome.error());
    }
  }
}

}  // namespace hither::sdk
