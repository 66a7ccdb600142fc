#include "preload/elf_file.h"

#include <elf.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "preload/buffers.h"

namespace hither::preload {
namespace {

/// Removes one from the front. False if too few bytes are left.
template <typename Plain>
bool take(std::string_view& bytes, Plain& plain) {
  if (bytes.size() < sizeof plain) {
    return false;
  }
  std::memcpy(&plain, bytes.data(), sizeof plain);
  bytes.remove_prefix(sizeof plain);
  return true;
}

}  // namespace

ElfFile::ElfFile(const char* path) {
  // Opening a FIFO or a device could have effects.
  struct stat status{};
  long file = kernel(SYS_newfstatat, AT_FDCWD, path, &status, 0);
  if (file == 0) {
    file = S_ISREG(status.st_mode) ? kernel(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC) : -EACCES;
  }
  if (file < 0) {
    error_ = narrow(-file);
    return;
  }
  kernel(SYS_fstat, file, &status);
  const long start = kernel(SYS_mmap, nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file, 0L);
  kernel(SYS_close, file);
  if (start > 0) {
    bytes_ = {reinterpret_cast<const char*>(start), static_cast<std::size_t>(status.st_size)};
  }
}

ElfFile::~ElfFile() {
  if (!bytes_.empty()) {
    kernel(SYS_munmap, bytes_.data(), bytes_.size());
  }
}

std::string_view ElfFile::segment(unsigned type, std::uint64_t address) const {
  Elf64_Ehdr head{};
  std::string_view rest = bytes_;
  if (!rest.starts_with(ELFMAG) || !take(rest, head) || head.e_ident[EI_CLASS] != ELFCLASS64) {
    return {};
  }
  rest = before(from(bytes_, head.e_phoff), head.e_phnum * sizeof(Elf64_Phdr));
  for (Elf64_Phdr next{}; take(rest, next);) {
    const std::uint64_t skipped = address == 0 ? 0 : address - next.p_vaddr;
    if (next.p_type == type && skipped < next.p_filesz) {
      return from(before(from(bytes_, next.p_offset), next.p_filesz), skipped);
    }
  }
  return {};
}

void ElfFile::visit(long tag, Callback<void(std::string_view)> visit) const {
  const auto each = [this](long wanted, const auto& use) {
    std::string_view entries = segment(PT_DYNAMIC);
    for (Elf64_Dyn next{}; take(entries, next) && next.d_tag != DT_NULL;) {
      if (next.d_tag == wanted) {
        use(next.d_un.d_val);
      }
    }
  };
  each(tag, [&](std::uint64_t offset) {
    std::string_view text;
    each(DT_STRTAB, [&](std::uint64_t address) { text = from(segment(PT_LOAD, address), offset); });
    visit(take_until(text, '\0'));
  });
}

bool ElfFile::is_static() const {
  if (segment(PT_LOAD).empty() || !segment(PT_INTERP).empty()) {
    return false;
  }
  bool is_library = false;
  visit(DT_SONAME, [&](std::string_view) { is_library = true; });
  return !is_library;
}

}  // namespace hither::preload
