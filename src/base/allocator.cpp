// Settings for jemalloc, which finds them by this name. Buffers of many megabytes pass from thread to thread.
// They should reuse each other's memory, and fresh memory should cost one page fault for each 2 MiB.

extern "C" {
// NOLINTNEXTLINE(cppcoreguidelines-avoid-non-const-global-variables,misc-use-internal-linkage)
const char* malloc_conf = "narenas:1,oversize_threshold:0,thp:always";
}
