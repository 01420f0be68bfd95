# A boot-sector guest that has memory written by three hands, each time in pages that nobody has touched before: by its
# CPU, by a device, and by KVM itself. Each byte on the serial port starts a round. memory-comparison.ts has the places.
        .intel_syntax noprefix
        .code16

        COM1 = 0x3f8
        FIRST_PLACE = 0x1005000
        STEP = 0x800000
        CONFIG_DMA = 0x518              # QEMU's firmware configuration device copies to any address
        KVM_WALL_CLOCK = 0x4b564d00     # KVM writes the time to the address put here; an emulator ignores it

        .text
        cli
        xor ax, ax
        mov ds, ax

        lgdt [gdt]                      # let FS reach all 4 GiB
        mov eax, cr0
        inc ax
        mov cr0, eax
        mov bx, 8
        mov fs, bx
        dec ax
        mov cr0, eax
        mov edi, FIRST_PLACE

round:  mov dx, COM1
        mov al, 10
        out dx, al
        mov dx, COM1 + 5
1:      in al, dx
        test al, 0x01
        jz 1b
        mov dx, COM1
        in al, dx

        mov ebx, FIRST_PLACE            # a page that may have been sent ahead changes again
        inc dword ptr fs:[ebx + 8]
        mov fs:[edi], edi
        add edi, STEP

        mov dword ptr [request], 0x0a000000     # big-endian: select the device's signature, and read it
        mov eax, edi
        bswap eax
        mov [request + 12], eax
        mov eax, offset request
        bswap eax
        mov dx, CONFIG_DMA
        out dx, eax
        add edi, STEP

        mov ecx, KVM_WALL_CLOCK
        mov eax, edi
        xor edx, edx
        wrmsr
        add edi, STEP
        jmp round

        .balign 8
request:
        .byte 0, 0, 0, 0, 0, 0, 0, 4
        .quad 0
gdt:    .word 15                        # the unused first entry holds the table's own address
        .long gdt
        .word 0
        .quad 0x00cf93000000ffff
        .org 510
        .word 0xaa55
