#include "preload/buffers.h"

#include <sys/mman.h>

#include "preload/hook.h"

namespace hither::preload {

Decimal::Decimal(std::uint64_t number) {
  do {
    digits_[--first_] = static_cast<char>('0' + number % 10);
    number /= 10;
  } while (number != 0);
}

/// FNV-1a.
std::uint64_t hash(std::string_view text) {
  std::uint64_t sum = 0xcbf29ce484222325;
  for (const char letter : text) {
    sum = (sum ^ static_cast<unsigned char>(letter)) * 0x100000001b3;
  }
  return sum;
}

bool take_number(std::string_view& text, std::uint64_t& number) {
  const std::string_view digits = before(text, text.find_first_not_of("0123456789"));
  number = 0;
  for (const char digit : digits) {
    number = number * 10 + static_cast<std::uint64_t>(digit - '0');
  }
  text.remove_prefix(digits.size());
  return !digits.empty();
}

bool Path::assign(std::initializer_list<std::string_view> parts) {
  std::size_t size = 0;
  for (const std::string_view part : parts) {
    size += part.size();
  }
  if (size >= bytes_.size()) {
    return false;
  }
  char* end = bytes_.data();
  for (const std::string_view part : parts) {
    std::memmove(end, part.data(), part.size());
    end += part.size();
  }
  resize(size);
  return true;
}

bool Path::splice(std::string_view head, std::string_view tail) {
  if (head.size() + tail.size() >= bytes_.size()) {
    return false;
  }
  std::memmove(&bytes_[head.size()], tail.data(), tail.size());
  std::memcpy(bytes_.data(), head.data(), head.size());
  resize(head.size() + tail.size());
  return true;
}

Scratch::Scratch(std::size_t size) {
  size = std::max<std::size_t>(size, 1);
  const long start =
      kernel(SYS_mmap, nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0L);
  if (start > 0) {
    room_ = {reinterpret_cast<char*>(start), size};
  }
}

Scratch::~Scratch() {
  if (!room_.empty()) {
    kernel(SYS_munmap, room_.data(), room_.size());
  }
}

void tell(std::initializer_list<std::string_view> parts) {
  Path line;
  line.append("hither: ");
  for (const std::string_view part : parts) {
    line.append(part);
  }
  line.append("\n");
  kernel(SYS_write, STDERR_FILENO, line.c_str(), line.view().size());
}

}  // namespace hither::preload
