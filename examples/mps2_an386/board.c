/* All that Arm's MPS2 board with the AN386 image, a Cortex-M4, needs to serve `unbraid hil`.
 * Compile with -DNAME=<the controller's name> -include <that name>_hil.h.
 */
#include <stdint.h>

#define JOIN(a, b) a##b
#define EXPANDED(a, b) JOIN(a, b)
#define OF(ending) EXPANDED(NAME, ending)

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000u)
#define UART_STATE REGISTER(0x40004004u)
#define UART_CONTROL REGISTER(0x40004008u)
#define UART_DIVIDER REGISTER(0x40004010u)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)
#define SENDING 1u
#define RECEIVED 2u
#define STACK_TOP 0x20400000u

uint8_t OF(_read_byte)(void)
{
    while ((UART_STATE & RECEIVED) == 0u) {
    }
    return (uint8_t)UART_DATA;
}

void OF(_write_byte)(uint8_t value)
{
    while ((UART_STATE & SENDING) != 0u) {
    }
    UART_DATA = value;
}

void reset(void)
{
    static OF(_hil) link;

    COPROCESSOR_ACCESS |= 0xFu << 20u; /* Or the first floating-point instruction faults. */
    __asm__ volatile("dsb\n isb");
    UART_DIVIDER = 25000000u / 115200u;
    UART_CONTROL = 3u;
    (void)UART_DATA; /* QEMU delivers no byte before this has been read once. */
    OF(_hil_init)(&link);
    for (;;) {
        OF(_hil_serve)(&link);
    }
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*start)(void);
} vectors = {STACK_TOP, reset};
