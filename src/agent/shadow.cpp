// A program's writes show in the shadow's modification time, which is set to zero before each look. Setting
// it waits for a write that is under way, so none is missed.
#include "agent/shadow.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>

#include "agent/wire.h"
#include "chunk/checksum.h"

namespace hither::agent {
namespace {

constexpr std::uint64_t kNowhere = ~std::uint64_t{0};

std::uint64_t round_down(std::uint64_t offset, std::uint64_t unit) { return offset - offset % unit; }

/// Short where the file ends, which a program may move at any time.
Result<std::string_view> read_some(const Descriptor& file, std::uint64_t offset, std::string& buffer) {
  const ssize_t got =
      TEMP_FAILURE_RETRY(pread(file.get(), buffer.data(), buffer.size(), static_cast<off_t>(offset)));
  if (got < 0) {
    return fail_with_errno("cannot read a file's local copy");
  }
  return std::string_view(buffer.data(), static_cast<std::size_t>(got));
}

Result<void> resize(const Descriptor& file, std::uint64_t size) {
  return ftruncate(file.get(), static_cast<off_t>(size)) == 0
             ? Result<void>()
             : fail_with_errno("cannot resize a file's local copy");
}

Result<void> send(const Access& access, std::uint64_t offset, std::string_view bytes, bool append = false) {
  HITHER_TRY(client::write(access.core, access.call, access.handle, offset, bytes,
                           {.append = append, .clear_setid = access.clears_setid, .is_repeated = true}));
  return {};
}

Result<void> change(const Access& access, client::AttributeChanges changes) {
  changes.handle = access.handle;
  HITHER_TRY(client::set_attributes(access.core, access.call, access.inode, changes));
  return {};
}

}  // namespace

Result<std::unique_ptr<Shadow>> Shadow::make(const std::string& folder) {
  auto shadow = std::make_unique<Shadow>();
  shadow->file_ = Descriptor(open(folder.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600));
  if (!shadow->file_) {
    shadow->file_ = Descriptor(memfd_create("hither", MFD_CLOEXEC));
    shadow->in_memory_ = true;
  }
  if (!shadow->file_ || fchmod(shadow->file_.get(), wire::kShadowMode & ALLPERMS) != 0) {
    return fail_with_errno("cannot make a file's local copy");
  }
  shadow->folder_ = folder;
  shadow->seed_ = read_big_endian<std::uint64_t>(random_bytes(sizeof seed_));
  shadow->zeros_sum_ = shadow->sum_of({});
  return shadow;
}

struct stat Shadow::status() const {
  struct stat status{};
  HITHER_CHECK(fstat(file_.get(), &status) == 0);
  return status;
}

std::uint64_t Shadow::sum_of(std::string_view block) const {
  if (block.size() == kBlock) {
    return chunk::checksum(block, seed_) ^ zeros_sum_;
  }
  std::array<char, kBlock> filled{};
  std::ranges::copy(block, filled.begin());
  return sum_of({filled.data(), filled.size()});
}

std::uint64_t Shadow::sum_at(std::uint64_t offset) const {
  const auto segment = sums_.find(round_down(offset, kSegment));
  return segment == sums_.end() ? 0 : segment->second[offset % kSegment / kBlock];
}

void Shadow::spoil_sum(std::uint64_t offset) {
  sums_[round_down(offset, kSegment)][offset % kSegment / kBlock] = seed_ | 1U;
}

void Shadow::set_sums(std::uint64_t offset, std::string_view bytes) {
  std::ignore = base_ ? write_at(base_, offset, bytes) : Result<void>();
  for (std::size_t at = 0; at < bytes.size(); at += kBlock) {
    sums_[round_down(offset + at, kSegment)][(offset + at) % kSegment / kBlock] =
        sum_of(bytes.substr(at, kBlock));
  }
}

Result<void> Shadow::renew_sums(std::uint64_t begin, std::uint64_t end) {
  std::string buffer;
  for (begin = round_down(begin, kBlock); begin < end; begin += kSegment) {
    buffer.resize(std::min(kSegment, round_down(end - begin + kBlock - 1, kBlock)));
    HITHER_ASSIGN(const std::string_view bytes, read_some(file_, begin, buffer));
    set_sums(begin, bytes);
  }
  return {};
}

void Shadow::drop_sums_from(std::uint64_t size) {
  sums_.erase(sums_.lower_bound(size), sums_.end());
  if (const auto last = sums_.find(round_down(size, kSegment)); last != sums_.end()) {
    std::ranges::fill(std::span(last->second).subspan((size % kSegment + kBlock - 1) / kBlock), 0);
  }
}

std::uint64_t Shadow::next_segment(std::uint64_t offset, std::uint64_t next_data) const {
  const auto known = sums_.lower_bound(offset);
  return std::min(known == sums_.end() ? kNowhere : known->first, round_down(next_data, kSegment));
}

Result<void> Shadow::visit_differences(
    std::uint64_t offset, std::string_view bytes,
    const std::function<Result<void>(std::uint64_t, std::string_view)>& visit) const {
  for (std::size_t begin = 0, end = 0; begin < bytes.size(); begin = end += kBlock) {
    while (end < bytes.size() && sum_of(bytes.substr(end, kBlock)) != sum_at(offset + end)) {
      end += kBlock;
    }
    if (end > begin) {
      HITHER_TRY(visit(offset + begin, bytes.substr(begin, end - begin)));
    }
  }
  return {};
}

Result<bool> Shadow::fetch(const Access& access, bool apply) {
  HITHER_ASSIGN(const client::Attributes now, client::get_attributes(access.core, access.call, access.inode));
  bool differs = now.size != size_;
  if (apply && now.size < size_) {
    HITHER_TRY(mirror_size(now.size, true));
  }
  const auto take = [&](std::uint64_t offset, std::string_view bytes) {
    differs = true;
    return apply ? mirror_write(offset, bytes) : Result<void>();
  };
  std::string buffer(std::min(kSegment, now.size), '\0');
  for (std::uint64_t offset = 0; offset < now.size && (apply || !differs); offset += kSegment) {
    const auto data = client::seek(access.core, access.call, access.handle, offset, SEEK_DATA);
    if (!data && data.error().code != ENXIO) {
      return fail(data.error());
    }
    offset = next_segment(offset, data.value_or(kNowhere));
    if (offset >= now.size) {
      break;
    }
    HITHER_ASSIGN(const std::size_t got,
                  client::read(access.core, access.call, access.handle, offset, buffer));
    HITHER_TRY(visit_differences(offset, {buffer.data(), got}, take));
  }
  // Only now, so that a reader never meets zeros in place of what was on its way.
  if (apply && size_ < now.size) {
    HITHER_TRY(mirror_size(now.size, true));
  }
  return differs;
}

void Shadow::watch_for_writes() {
  const std::array<timespec, 2> never{};
  HITHER_CHECK(futimens(file_.get(), never.data()) == 0);
}

bool Shadow::is_written() const { return unfinished_ || status().st_mtim.tv_sec != 0; }

Result<void> Shadow::absorb(const Access& access, bool only_appended) {
  const bool was_written = is_written();
  unfinished_ = true;
  watch_for_writes();
  const auto size = static_cast<std::uint64_t>(status().st_size);
  bool changed = size < size_;
  if (changed) {
    HITHER_TRY(change(access, {.size = size}));
    drop_sums_from(size_ = size);
    only_appended = false;
  }
  HITHER_TRY(absorb_between(access, only_appended, only_appended ? size_ : 0, size, changed));
  if (was_written && !changed && !only_appended) {
    HITHER_TRY(change(access, {.modified = timespec{.tv_nsec = UTIME_NOW}}));
  }
  unfinished_ = false;
  return {};
}

Result<void> Shadow::absorb_range(const Access& access, bool only_appended, std::uint64_t begin,
                                  std::uint64_t end) {
  const auto size = static_cast<std::uint64_t>(status().st_size);
  if (size < size_) {
    return absorb(access, only_appended);
  }
  bool changed = false;
  if (!only_appended && begin < std::min(end, size_)) {
    HITHER_TRY(
        absorb_between(access, false, begin, std::min(size_, round_down(end + kBlock - 1, kBlock)), changed));
  }
  return size_ < size ? absorb_between(access, only_appended, size_, size, changed) : Result<void>();
}

Result<void> Shadow::absorb_between(const Access& access, bool only_appended, std::uint64_t offset,
                                    std::uint64_t end, bool& changed) {
  std::string buffer;
  for (offset = round_down(offset, kBlock); offset < end; offset += buffer.size()) {
    if (!only_appended) {
      const off_t data = lseek(file_.get(), static_cast<off_t>(offset), SEEK_DATA);
      const std::uint64_t if_none = errno == ENXIO ? kNowhere : offset;
      offset = std::max(offset, next_segment(round_down(offset, kSegment),
                                             data < 0 ? if_none : static_cast<std::uint64_t>(data)));
    }
    if (offset >= end) {
      break;
    }
    buffer.resize(std::min(kSegment - offset % kSegment, end - offset));
    HITHER_ASSIGN(const std::string_view bytes, read_some(file_, offset, buffer));
    HITHER_TRY(absorb_segment(access, offset, bytes, only_appended, changed));
  }
  if (size_ < end && !only_appended) {
    HITHER_TRY(client::allocate(access.core, access.call, access.handle, 0, end - 1, 1));
    size_ = end;
    changed = true;
  }
  return {};
}

Result<void> Shadow::absorb_segment(const Access& access, std::uint64_t offset, std::string_view bytes,
                                    bool only_appended, bool& changed) {
  // The bytes before the old end are judged by themselves, so that growing does not write them again. If it
  // is exact, so are the rest: another client may have written in a gap.
  const std::size_t old = base_ && !only_appended
                              ? bytes.size()
                              : std::min<std::uint64_t>(bytes.size(), size_ - std::min(size_, offset));
  if (!only_appended) {
    HITHER_TRY(visit_differences(offset, bytes.substr(0, old), [&](std::uint64_t at, std::string_view run) {
      const Result<void> sent = base_ ? send_changed_bytes(access, at, run) : send(access, at, run);
      set_sums(at, sent ? run : "");
      changed = true;
      return sent;
    }));
  }
  if (old < bytes.size()) {
    HITHER_TRY(send(access, offset + old, bytes.substr(old), only_appended));
    set_sums(offset + round_down(old, kBlock), bytes.substr(round_down(old, kBlock)));
    size_ = offset + bytes.size();
    changed = true;
  }
  return {};
}

Result<void> Shadow::send_changed_bytes(const Access& access, std::uint64_t offset, std::string_view bytes) {
  for (; !bytes.empty(); offset += kBlock) {
    const std::string_view block = bytes.substr(0, kBlock);
    bytes.remove_prefix(block.size());
    std::string base(kBlock, '\0');
    const bool is_known =
        sum_at(offset) == 0 || (read_some(base_, offset, base) && sum_of(base) == sum_at(offset));
    for (std::size_t begin = 0, end = 0; begin < block.size(); begin = ++end) {
      while (end < block.size() && (!is_known || block[end] != base[end])) {
        ++end;
      }
      HITHER_TRY(end > begin ? send(access, offset + begin, block.substr(begin, end - begin))
                             : Result<void>());
    }
  }
  return {};
}

Result<void> Shadow::become_exact() {
  if (base_) {
    return {};
  }
  HITHER_ASSIGN(const std::unique_ptr<Shadow> second, make(folder_));
  std::string buffer(kSegment, '\0');
  for (const auto& [offset, sums] : sums_) {
    HITHER_ASSIGN(const std::string_view bytes, read_some(file_, offset, buffer));
    HITHER_TRY(write_at(second->file_, offset, bytes));
  }
  base_ = std::move(second->file_);
  return {};
}

Result<void> Shadow::mirror_write(std::uint64_t offset, std::string_view bytes) {
  HITHER_TRY(write_at(file_, offset, bytes));
  const std::uint64_t end = offset + bytes.size();
  size_ = std::max(size_, end);
  if (offset % kBlock == 0 && (end % kBlock == 0 || end == size_)) {
    set_sums(offset, bytes);
    return {};
  }
  return renew_sums(offset, end);
}

// With a writer about, a sum read from the file could cover up its write.
Result<void> Shadow::mirror_size(std::uint64_t size, bool is_quiet) {
  HITHER_TRY(resize(file_, size));
  const bool cuts_block = size < size_ && size % kBlock != 0;
  drop_sums_from(size_ = size);
  if (cuts_block && !is_quiet) {
    spoil_sum(size);
  }
  return is_quiet && cuts_block ? renew_sums(size - 1, size) : Result<void>();
}

Result<void> Shadow::mirror_zeros(std::uint64_t offset, std::uint64_t length, bool is_quiet) {
  if (fallocate(file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(offset),
                static_cast<off_t>(length)) != 0) {
    return fail_with_errno("cannot punch a hole in a file's local copy");
  }
  const std::uint64_t end = offset + length;
  for (auto known = sums_.lower_bound(round_down(offset, kSegment));
       known != sums_.end() && known->first < end; ++known) {
    const std::uint64_t stop = std::min({end, known->first + kSegment, size_});
    for (std::uint64_t at = round_down(std::max(offset, known->first), kBlock); at < stop; at += kBlock) {
      if (at >= offset && at + kBlock <= end) {
        known->second[at % kSegment / kBlock] = 0;
      } else if (is_quiet) {
        HITHER_TRY(renew_sums(at, at + 1));
      } else {
        spoil_sum(at);
      }
    }
  }
  return {};
}

}  // namespace hither::agent
