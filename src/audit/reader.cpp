#include "audit/reader.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "audit/files.h"

namespace hither::audit {
namespace {

constexpr std::size_t kStartSize = 256;
constexpr std::size_t kBlockSize = 64 * kKiB;
constexpr std::size_t kLongestLine = 16 * kMiB;
constexpr int kMostListings = 20;

bool is_compressed(std::string_view name) {
  constexpr std::array kEndings{".gz", ".xz", ".zst", ".bz2", ".lz4"};
  return std::ranges::any_of(kEndings, [name](const char* ending) { return name.ends_with(ending); });
}

/// It begins with a time, so it sorts the files too. Empty until the file has a line.
std::string start_of(const Descriptor& file) {
  std::string start(kStartSize, '\0');
  start.resize(
      static_cast<std::size_t>(std::max<ssize_t>(pread(file.get(), start.data(), kStartSize, 0), 0)));
  if (start.contains('\n')) {
    return start.substr(0, start.find('\n') + 1);
  }
  return start.size() == kStartSize ? start : "";
}

}  // namespace

Result<void> Reader::read(const Visit& visit) {
  // All are opened first. If one has a line by then, the writer has finished with those before it.
  HITHER_ASSIGN(std::vector<Part> parts, open_parts());
  if (latest_ && std::ranges::count(parts, latest_->start, &Part::start) == 0 &&
      start_of(latest_->file) == latest_->start) {
    HITHER_TRY(read_part(*latest_, visit));
  }
  std::ranges::sort(parts, {}, [](const Part& part) { return std::tie(part.is_current, part.start); });
  for (Part& part : parts) {
    HITHER_TRY(read_part(part, visit));
    latest_ = std::move(part);
  }
  return {};
}

/// A file that is renamed after the listing would be missed, so this lists until nothing has moved.
Result<std::vector<Reader::Part>> Reader::open_parts() {
  HITHER_ASSIGN(std::vector<std::string> names, list_folder(folder_));
  for (int listings = 1;; ++listings) {
    if (listings == kMostListings) {
      std::erase(names, kFileName);  // The older files have no gap among them.
    }
    Result<std::vector<Part>> parts = open_named(names);
    HITHER_ASSIGN(const std::vector<std::string> again, list_folder(folder_));
    if (std::exchange(names, again) == again || listings == kMostListings) {
      return parts;
    }
  }
}

Result<std::vector<Reader::Part>> Reader::open_named(const std::vector<std::string>& names) {
  std::vector<Part> parts;
  compressed_files_ = 0;
  for (const std::string& name : names) {
    if (!name.starts_with(kFileName)) {
      continue;
    }
    if (is_compressed(name)) {
      ++compressed_files_;
      continue;
    }
    Result<Descriptor> file = open_file(folder_ + "/" + name, O_RDONLY | O_NONBLOCK);
    if (!file && file.error().code != ENOENT) {
      return fail(file.error());
    }
    if (std::string start = file ? start_of(*file) : ""; !start.empty()) {
      parts.push_back({.file = *std::move(file), .start = std::move(start), .is_current = name == kFileName});
    }
  }
  return parts;
}

Result<void> Reader::read_part(const Part& part, const Visit& visit) {
  std::uint64_t& offset = offsets_[part.start];
  std::string pending;
  while (true) {
    const std::size_t had = pending.size();
    pending.resize(had + kBlockSize);
    const ssize_t got = pread(part.file.get(), &pending[had], kBlockSize, static_cast<off_t>(offset + had));
    if (got <= 0) {
      return got == 0 ? Result<void>() : fail_with_errno("cannot read the audit log in " + folder_);
    }
    pending.resize(had + static_cast<std::size_t>(got));
    if (pending.size() > kLongestLine && !pending.contains('\n')) {
      pending.back() = '\n';  // It is damage, and is visited in pieces.
    }
    std::string_view rest = pending;
    for (std::size_t end = 0; (end = rest.find('\n')) != std::string_view::npos;
         rest.remove_prefix(end + 1)) {
      offset += end + 1;
      HITHER_TRY(visit(rest.substr(0, end)));
    }
    pending.erase(0, pending.size() - rest.size());
  }
}

}  // namespace hither::audit
